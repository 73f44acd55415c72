"""This writes a classifier's report, and its summary for the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ctbade_tune.core.limits import describe_limits
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.files import write_text
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.learning import summary_without_advice
from ctbade_tune.results.report.canvas import data_url, png
from ctbade_tune.results.report.contact_sheet import contact_sheet
from ctbade_tune.results.report.pages import study_facts, templates
from ctbade_tune.results.report.scores import (
    class_table,
    heading_of,
    layout_of,
    pooled_by_patient,
    score_lines,
    score_table,
    subgroup_table,
)
from ctbade_tune.results.report.verdict import verdict_of
from ctbade_tune.terminal import printable

_BASELINES = {
    "untuned": "untuned default",
    "median": "always the median",
    "prevalence": "always the prevalence",
    "file_properties": "file properties, no pixels",
    "site": "the site, no pixels",
}


def _score_rows(metrics: dict[str, Any]) -> dict[str, Any]:
    baselines = {_BASELINES[name]: scores for name, scores in metrics["baselines"].items()}
    by_patient = pooled_by_patient(metrics)
    pooled = {"tuned model, by patient": by_patient} if by_patient else {}
    return {"tuned model": metrics["test"], **pooled, **baselines}


def _on_cost(metrics: dict[str, Any]) -> str:
    model, limits = metrics["model"], metrics["limits"]
    if model["parameters"] is None:
        return "An earlier release made this model. For a new one, move model/ away and run again."
    networks = f"{model['networks']} network{'s' if model['networks'] > 1 else ''}"
    text = f"The model has {model['parameters']:,} parameters in {networks}"
    if model["latency_ms"] is not None:
        text += f", and takes {model['latency_ms']:.3g} ms for one {metrics['unit']}"
    if limits:
        text += f", within the limits ({describe_limits(limits)})"
    return f"{text}. It was trained on {metrics['device']}." if metrics["device"] else f"{text}."


def answers_facts(
    assessment: Assessment, rows: dict[str, Any], samples: dict[str, Any]
) -> dict[str, Any]:
    """Return what the macros of scores.html need. `samples` are some images of each class."""
    from ctbade_tune.results.report import classifier_plots as plots  # It loads scikit-learn.

    metrics = assessment.metrics
    drawings = plots.DRAWINGS[metrics["target"]]
    return {
        "metrics": metrics,
        "layout": layout_of(metrics),
        "score_table": score_table(rows, metrics),
        "class_table": class_table(next(iter(rows.values())), metrics),
        "subgroup_tables": [subgroup_table(column, metrics) for column in metrics["subgroups"]],
        "test_plots": {draw.__name__: data_url(png(draw(assessment))) for draw in drawings},
        "sheets": {name: data_url(contact_sheet(images)) for name, images in samples.items()},
        "cases": [(case, data_url(plots.case_picture(case))) for case in assessment.cases],
    }


def write_classifier_page(
    study: StudyRecord, assessment: Assessment, samples: dict[str, Any], path: Path
) -> Path:
    from ctbade_tune.results.report.classifier_plots import costs  # It loads scikit-learn.

    metrics, page = assessment.metrics, templates().get_template("classifier.html")
    facts = study_facts(study) | answers_facts(assessment, _score_rows(metrics), samples)
    facts["cost_plots"] = {name: data_url(png(own)) for name, own in costs(study, metrics).items()}
    facts |= {"size_and_speed": _on_cost(metrics), "search_summary": summary_without_advice(study)}
    facts["headline"] = heading_of(layout_of(metrics).headline)
    return write_text(path, page.render(facts, verdict=verdict_of(metrics)))


def describe_trial(study: StudyRecord, recipe: str) -> str:
    """Return a progress line for the trial that has just ended, which trained that `recipe`."""
    trial, best = study.latest_trial, study.pareto_trials[0]
    failure = (trial.error or "").strip().rsplit("\n", 1)[-1]
    outcome = f"{trial.value:.4f}" if trial.state == "complete" else f"{trial.state} {failure}"
    return f"trial {trial.number}, {recipe}: {outcome.strip()}, best {best.value:.4f}"


def classifier_summary(metrics: dict[str, Any]) -> str:
    lines = score_lines(f"Test split of {metrics['data']}", _score_rows(metrics), metrics)
    # The verdict comes last, since that is what stays on the screen.
    lines += [_on_cost(metrics), *verdict_of(metrics).lines(), metrics["notice"]]
    return "\n".join(map(printable, lines))
