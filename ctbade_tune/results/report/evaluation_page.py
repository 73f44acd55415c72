"""This module reports a model's evaluation on outside images, as a page and for the terminal."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from ctbade_tune.files import write_text
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.report.classifier_page import answers_facts
from ctbade_tune.results.report.pages import templates
from ctbade_tune.results.report.scores import (
    figure,
    heading_of,
    is_error,
    layout_of,
    pooled_by_patient,
    score_lines,
    with_interval,
)
from ctbade_tune.results.report.tables import short
from ctbade_tune.results.report.verdict import Verdict

_ROWS = {  # The fair figures come first.
    "test_without_overlap": "without the overlap",
    "test": "all {unit}s",
    "test_by_patient": "by patient",
}


def _score_rows(metrics: dict[str, Any]) -> dict[str, Any]:
    metrics = metrics | {"test_by_patient": pooled_by_patient(metrics)}
    return {name.format(**metrics): metrics[key] for key, name in _ROWS.items() if metrics[key]}


def _verdicts(metrics: dict[str, Any]) -> list[str]:
    """Return the conclusions about the model's own test score, chance, and overlapping images."""
    verdicts, own, layout = [], metrics["own_test"], layout_of(metrics)
    intervals, name = (
        (metrics["test_without_overlap"] or metrics["test"])["intervals"],
        layout.headline,
    )
    if own:
        score = with_interval(own[name], own["interval"], name=name)
        text = f"On the test split of its own source, {short(own['data'])}, "
        text += f"its {heading_of(name)} was {score}"
        if "sensitivity" in own:
            text += (
                f", sensitivity {own['sensitivity']:.3f} and specificity {own['specificity']:.3f}"
            )
        here, (low, high) = intervals.get(name), own["interval"]
        is_worse = here and (here[0] > high if is_error(name) else here[1] < low)
        verdicts.append(f"{text}. It does worse here." if is_worse else f"{text}.")
    here = intervals.get(layout.chance[0])
    if here and here[0] <= layout.chance[1]:
        verdicts.append("These images do not show that the model is better than chance.")
    if metrics["overlap"] and not any(metrics["overlap"].values()):
        verdicts.append("No copy of its training or validation images was found.")
    return verdicts


def write_evaluation_page(assessment: Assessment, samples: dict[str, Any], path: Path) -> Path:
    metrics, page = assessment.metrics, templates().get_template("evaluation.html")
    fair, name = metrics["test_without_overlap"] or metrics["test"], layout_of(metrics).headline
    plotted = replace(assessment, metrics=metrics | {"test": fair})
    facts = answers_facts(plotted, _score_rows(metrics), samples) | {"metrics": metrics}
    score = (
        f"Its {heading_of(name)} is {figure(fair, name)}, on {fair['cases']} {metrics['unit']}s."
    )
    verdict = Verdict(score, _verdicts(metrics), metrics["warnings"], [])
    return write_text(path, page.render(facts, verdict=verdict))


def evaluation_summary(metrics: dict[str, Any]) -> list[str]:
    scores = score_lines(f"The model on {metrics['data']}", _score_rows(metrics), metrics)
    warnings = [f"Warning: {warning}" for warning in metrics["warnings"]]
    return [*scores, *_verdicts(metrics), *warnings, metrics["notice"]]
