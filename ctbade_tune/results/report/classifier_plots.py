"""This module plots a classifier's predictions on test images."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image
from sklearn.calibration import calibration_curve
from sklearn.metrics import roc_curve

from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.results.assessment import Assessment, Case
from ctbade_tune.results.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    canvas,
    fit_scale,
    literal,
    say_empty,
    shared_legend,
)
from ctbade_tune.results.report.scores import heading_of

_MOST_FINDINGS, _MOST_CURVES = 25, 6
_COSTS = {
    "latency_ms": ("latency", "milliseconds for one {unit}"),
    "parameters": ("size", "parameters"),
}


def _title(assessment: Assessment, text: str) -> str:
    return f"{text} (synthetic)" if assessment.metrics["synthetic"] else text


def roc(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "ROC"))
    classes, positive, test = (assessment.metrics[key] for key in ("classes", "positive", "test"))
    if test["auc"] is None:
        say_empty(axes, "It takes two classes.")
        return figure
    handles, names = [], []
    for index, name in enumerate(classes):
        wanted = name == positive or positive is None or len(classes) > 2
        if wanted and index in assessment.labels:
            curve = roc_curve(assessment.labels == index, assessment.predictions[:, index])
            handles += axes.plot(curve[0], curve[1])
            names.append(literal(name))
    if positive is not None and test["sensitivity"] is not None:
        handles += axes.plot(1 - test["specificity"], test["sensitivity"], "o", color="black")
        names.append("operating point")
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.set(xlabel="1 - specificity", ylabel="sensitivity")
    axes.legend(handles[-10:], names[-10:], loc="lower right", frameon=False, fontsize=9)
    return figure


def calibration(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Calibration"))
    labels, probabilities = assessment.labels, assessment.predictions
    if (positive := assessment.metrics["positive"]) is None:
        hits, scores = probabilities.argmax(axis=1) == labels, probabilities.max(axis=1)
        axes.set(xlabel="probability of the likeliest class", ylabel="share that is right")
    else:
        index = assessment.metrics["classes"].index(positive)
        hits, scores = labels == index, probabilities[:, index]
        axes.set(xlabel=f"probability of {literal(positive)}", ylabel="observed share")
    _reliability(axes, hits, scores)
    return figure


def _reliability(axes: Any, hits: Any, scores: Any) -> None:
    bins = min(max(len(hits) // 25, 2), 10)
    observed, stated = calibration_curve(hits, scores, n_bins=bins, strategy="quantile")
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.plot(stated, observed, "o-", color=BLUE)


def confusion_matrix(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Confusion matrix"))
    counts = np.array(assessment.metrics["test"]["confusion"])
    names = [literal(name, 18) for name in assessment.metrics["classes"]]
    axes.imshow(counts, cmap="Blues", vmin=0)
    for (row, column), count in np.ndenumerate(counts if len(names) <= 15 else []):
        colour = "white" if count > counts.max() / 2 else "black"
        axes.text(column, row, count, ha="center", va="center", color=colour)
    two = len(names) == 2
    axes.set_xticks(range(len(names)), names, fontsize=8, rotation=0 if two else 90)
    axes.set_yticks(range(len(names)), names, fontsize=8, rotation=90 if two else 0, va="center")
    axes.set(xlabel="predicted", ylabel="true")
    return figure


def auc_by_finding(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "AUC of each finding"))
    by_class = assessment.metrics["test"]["by_class"]
    known = [
        (own["auc"], own["intervals"]["auc"], n)
        for n, own in by_class.items()
        if own["auc"] is not None
    ]
    for place, (auc, interval, _) in enumerate(known := sorted(known)[:_MOST_FINDINGS]):
        axes.plot(interval, [place, place], color=BLUE, linewidth=1)
        axes.plot(auc, place, "o", color=BLUE, markersize=4)
    axes.axvline(0.5, linestyle=":", color=GREY)
    axes.set_yticks(range(len(known)), [literal(name, 22) for *_, name in known], fontsize=8)
    axes.set(xlabel="AUC, with its 95 % interval", xlim=(None, 1))
    return figure


def roc_of_findings(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "ROC of the commonest findings"))
    flags, handles, names = assessment.labels, [], []
    for index in np.argsort(-(flags == 1).sum(axis=0), kind="stable")[:_MOST_CURVES]:
        if {0, 1} <= set(own := flags[:, index]):
            curve = roc_curve(own[own >= 0], assessment.predictions[own >= 0, index])
            handles += axes.plot(curve[0], curve[1], linewidth=1.2)
            names.append(literal(assessment.metrics["classes"][index]))
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.set(xlabel="1 - specificity", ylabel="sensitivity")
    axes.legend(handles, names, loc="lower right", frameon=False, fontsize=8)
    return figure


def calibration_of_findings(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Calibration"))
    if (is_known := assessment.labels >= 0).any():
        _reliability(axes, assessment.labels[is_known] == 1, assessment.predictions[is_known])
    axes.set(xlabel="probability of a finding", ylabel="observed share")
    return figure


def expected_grades(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Expected grade"))
    names, grades = list(map(literal, assessment.metrics["classes"])), np.unique(assessment.labels)
    expected = assessment.predictions @ np.arange(len(names))
    groups = [expected[assessment.labels == grade] for grade in grades]
    axes.boxplot(
        groups, positions=grades, medianprops={"color": BLUE}, flierprops={"markersize": 3}
    )
    axes.plot([0, len(names) - 1], [0, len(names) - 1], ":", color=GREY)
    axes.set_xticks(range(len(names)), names, fontsize=8, rotation=90 * (len("".join(names)) > 30))
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set(xlabel="true", ylabel="mean under the model's probabilities")
    return figure


def calibration_of_grades(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Calibration"))
    are_true = assessment.labels[:, None] == np.arange(assessment.predictions.shape[1])
    _reliability(axes, are_true.ravel(), assessment.predictions.ravel().clip(0, 1))
    axes.set(xlabel="probability of a grade", ylabel="observed share")
    return figure


def predicted_values(assessment: Assessment) -> Figure:
    figure, axes = canvas(_title(assessment, "Predicted against true"))
    labels, predicted = assessment.labels, assessment.predictions[:, 0]
    axes.scatter(labels, predicted, 10, BLUE, alpha=0.6, linewidths=0)
    axes.plot(*[[labels.min(), labels.max()]] * 2, ":", color=GREY)
    axes.set(xlabel="true", ylabel="predicted")
    return figure


def agreement(assessment: Assessment) -> Figure:
    """Plot the errors as Bland and Altman (1986) do, with the limits that hold 95 % of them."""
    figure, axes = canvas(_title(assessment, "Agreement"))
    labels, predicted = assessment.labels, assessment.predictions[:, 0]
    errors = predicted - labels
    axes.scatter((labels + predicted) / 2, errors, 10, BLUE, alpha=0.6, linewidths=0)
    axes.axhline(errors.mean(), color=ORANGE, label=f"mean {errors.mean():+.3g}")
    for sign, label in (-1, None), (1, f"± {1.96 * errors.std():.3g}"):
        axes.axhline(
            errors.mean() + sign * 1.96 * errors.std(), color=ORANGE, linestyle="--", label=label
        )
    axes.set(xlabel="mean of predicted and true", ylabel="predicted - true")
    shared_legend(figure)
    return figure


DRAWINGS: dict[str, Sequence[Callable[[Assessment], Figure]]] = {
    "class": (roc, calibration, confusion_matrix),
    "findings": (auc_by_finding, roc_of_findings, calibration_of_findings),
    "grade": (confusion_matrix, expected_grades, calibration_of_grades),
    "value": (predicted_values, agreement),
}


def costs(study: StudyRecord, metrics: dict[str, Any]) -> dict[str, Figure]:
    """Return plots of the score against latency and against size, if the trials logged those."""
    trials = [t for t in study.trials if t.value is not None and t.metrics.keys() >= _COSTS.keys()]
    return {name: _against_a_cost(name, trials, metrics) for name in _COSTS if trials}


def _against_a_cost(name: str, trials: list[TrialRecord], metrics: dict[str, Any]) -> Figure:
    """Plot the trials and the blends that were weighed, and mark the model."""
    metric, cost, (subject, label) = (
        metrics["search"]["metric"],
        metrics["model"][name],
        _COSTS[name],
    )
    figure, axes = canvas(f"Score against {subject}")
    used = {finalist["trial"] for finalist in metrics["finalists"] if finalist["trainings"]}
    for kind, colour, is_used in ("a trial", GREY, False), ("a trial in the model", BLUE, True):
        if points := [(t.metrics[name], t.value) for t in trials if (t.number in used) == is_used]:
            axes.scatter(*zip(*points, strict=True), 18, colour, label=kind)
    blends = [blend for blend in metrics["blends"] if blend[name] is not None]
    if len(blends) > 1:
        line = [blend[name] for blend in blends], [blend["score"] for blend in blends]
        axes.plot(*line, "o-", color=ORANGE, markersize=4, linewidth=1, label="blends")
    chosen = (blend["score"] for blend in blends if blend["chosen"])
    if cost is not None and (score := next(chosen, metrics["validation"].get(metric))) is not None:
        axes.scatter(cost, score, 150, "black", marker="*", label="the model", zorder=3)
    if (limit := metrics["limits"].get(name, [None, None])[1]) is not None:
        axes.axvline(limit, color=RED, linestyle="--", linewidth=1, label="limit")
    fit_scale(axes.set_xscale, [t.metrics[name] for t in trials], span=10)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set(xlabel=label.format(**metrics), ylabel=f"held-out {heading_of(metric)}")
    shared_legend(figure)
    return figure


def case_picture(case: Case) -> bytes:
    """Return a PNG of the image beside the same image under its Grad-CAM map."""
    plain = np.broadcast_to(case.image, (*case.heat.shape, 3)).astype(float)
    cover = 0.6 * case.heat[..., None]
    heated = plain * (1 - cover) + 255 * colormaps["inferno"](case.heat)[..., :3] * cover
    content = io.BytesIO()
    Image.fromarray(np.hstack([plain, heated]).astype(np.uint8)).save(content, "PNG")
    return content.getvalue()
