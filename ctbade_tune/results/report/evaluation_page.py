"""This module reports a model's evaluation on outside images, as a page and for the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ctbade_tune.files import write_text
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.report.classifier_page import answers_facts
from ctbade_tune.results.report.pages import templates
from ctbade_tune.results.report.scores import score_lines, with_interval
from ctbade_tune.results.report.tables import short

_ROWS = {
    "test": "all images",
    "test_by_patient": "by patient",
    "test_without_overlap": "without the overlap",
}


def _score_rows(metrics: dict[str, Any]) -> dict[str, Any]:
    return {name: metrics[key] for key, name in _ROWS.items() if metrics[key]}


def _verdicts(metrics: dict[str, Any]) -> list[str]:
    """Return the conclusions about the model's own test score, chance, and overlapping images."""
    verdicts, own = [], metrics["own_test"]
    here = (metrics["test_without_overlap"] or metrics["test"])["intervals"].get("auc")
    if own:
        score = with_interval(own["auc"], own["interval"])
        text = (
            f"On the test split of its own source, {short(own['data'])}, its AUC was {score}, "
            f"sensitivity {own['sensitivity']:.3f} and specificity {own['specificity']:.3f}."
        )
        if here and here[1] < own["interval"][0]:
            text += " It does worse here."
        verdicts.append(text)
    if here and here[0] <= 0.5 <= here[1]:
        verdicts.append("These images do not show that the model is better than chance.")
    if metrics["overlap"] and not any(metrics["overlap"].values()):
        verdicts.append("No copy of its training or validation images was found.")
    return verdicts


def write_evaluation_page(assessment: Assessment, samples: dict[str, Any], path: Path) -> Path:
    metrics, page = assessment.metrics, templates().get_template("evaluation.html")
    facts = answers_facts(assessment, _score_rows(metrics), samples)
    return write_text(path, page.render(facts, verdicts=_verdicts(metrics)))


def evaluation_summary(metrics: dict[str, Any]) -> list[str]:
    scores = score_lines(f"The model on {metrics['data']}", _score_rows(metrics), metrics)
    warnings = [f"Warning: {warning}" for warning in metrics["warnings"]]
    return [*scores, *_verdicts(metrics), *warnings, metrics["notice"]]
