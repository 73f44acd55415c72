"""This writes a classifier's report, and its summary for the terminal."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ctbade_tune.core.limits import describe_limits
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.files import write_text
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.report.canvas import data_url, png
from ctbade_tune.results.report.contact_sheet import contact_sheet
from ctbade_tune.results.report.pages import study_facts, templates
from ctbade_tune.results.report.scores import (
    class_table,
    figure,
    heading_of,
    is_error,
    layout_of,
    on_left_out,
    pooled_by_patient,
    score_lines,
    score_table,
    with_interval,
)

_BASELINES = {
    "untuned": "untuned default",
    "median": "always the median",
    "prevalence": "always the prevalence",
    "file_properties": "file properties, no pixels",
}
_ONE_SOURCE = (
    "This score holds for this source only: on images from elsewhere it can be far lower. Check "
    "that with the command ctbade-tune evaluate."
)


def _score_rows(metrics: dict[str, Any]) -> dict[str, Any]:
    baselines = {_BASELINES[name]: scores for name, scores in metrics["baselines"].items()}
    by_patient = pooled_by_patient(metrics)
    pooled = {"tuned model, by patient": by_patient} if by_patient else {}
    return {"tuned model": metrics["test"], **pooled, **baselines}


def _verdicts(metrics: dict[str, Any]) -> list[str]:
    """Return what the figures come to, in words."""
    on_figures = *on_left_out(metrics["test"]), *_on_tuning(metrics), *_on_sensitivity(metrics)
    return [*on_figures, *metrics["search"]["warnings"]]


def _on_tuning(metrics: dict[str, Any]) -> list[str]:
    tuning, limited = metrics["tuning"], metrics["limits"]
    if tuning is None:
        return ["There is no model of the untuned default to compare tuning with."]
    low, high = tuning["interval"]
    verdict = "Tuning made no difference that this test split can show"
    if low > 0 or high < 0:
        worse = "The model is worse, perhaps for its limits" if limited else "Tuning did harm"
        verdict = "Tuning helped" if low > 0 else worse
    ours, theirs = tuning["networks"], tuning["untuned_networks"]
    counts = f"{ours} {'networks' if ours > 1 else 'network'} against {theirs}"
    name = layout_of(metrics).headline
    gain = with_interval(tuning[f"{name}_gain"], tuning["interval"], "+", name)
    change = (
        f"a fall in {heading_of(name)} of {gain} from"
        if is_error(name)
        else f"{heading_of(name)} {gain} over"
    )
    return [f"{verdict}: {change} the untuned default, with {counts}."]


def _is_matched_by_files(metrics: dict[str, Any]) -> bool:
    """Return whether file properties alone beat chance, and score as well as the model."""
    files, (name, chance) = metrics["baselines"].get("file_properties"), layout_of(metrics).chance
    return bool(
        files and files[name] >= metrics["test"][name] and files["intervals"][name][0] > chance
    )


def _on_cost(metrics: dict[str, Any]) -> str:
    model, limits = metrics["model"], metrics["limits"]
    if model["parameters"] is None:
        return "An earlier release made this model. For a new one, move model/ away and run again."
    text = f"The model has {model['parameters']:,} parameters"
    if model["latency_ms"] is not None:
        text += (
            f", and its networks add up to {model['latency_ms']:.3g} ms for one {metrics['unit']}"
        )
    if limits:
        text += f", within the limits ({describe_limits(limits)})"
    return f"{text}. It was trained on {metrics['device']}." if metrics["device"] else f"{text}."


def _on_sensitivity(metrics: dict[str, Any]) -> list[str]:
    if (wanted := metrics["wanted_sensitivity"]) is None:
        return []
    value, positives = (
        f"{wanted['value']:g}",
        f"{wanted['positives']} independent validation positives",
    )
    text = (
        f"Each threshold was set for a sensitivity of {value}, the rarest finding's on {positives}."
    )
    if "sensitivity" in metrics["test"]:
        text = (
            f"The threshold was set for a sensitivity of {value}, on {positives}. The test split "
            f"gives {figure(metrics['test'], 'sensitivity')}."
        )
    if wanted["positives"] < wanted["positives_needed"]:
        text += f" That many cannot vouch for it: it takes at least {wanted['positives_needed']}."
    return [text]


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
        "class_table": class_table(rows, metrics),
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
    facts["cost_plot"] = (drawn := costs(study, metrics)) and data_url(png(drawn))
    facts |= {"size_and_speed": _on_cost(metrics), "files_match": _is_matched_by_files(metrics)}
    facts["headline"] = heading_of(layout_of(metrics).headline)
    return write_text(path, page.render(facts, verdicts=_verdicts(metrics), one_source=_ONE_SOURCE))


def describe_trial(study: StudyRecord, recipe: str) -> str:
    """Return a progress line for the trial that has just ended, which trained that `recipe`."""
    trial, best = study.latest_trial, study.pareto_trials[0]
    failure = (trial.error or "").strip().rsplit("\n", 1)[-1]
    outcome = f"{trial.value:.4f}" if trial.state == "complete" else f"{trial.state} {failure}"
    return f"trial {trial.number}, {recipe}: {outcome.strip()}, best {best.value:.4f}"


def classifier_summary(metrics: dict[str, Any]) -> str:
    lines = score_lines(f"Test split of {metrics['data']}", _score_rows(metrics), metrics)
    return "\n".join(
        [*lines, *_verdicts(metrics), _on_cost(metrics), _ONE_SOURCE, metrics["notice"]]
    )
