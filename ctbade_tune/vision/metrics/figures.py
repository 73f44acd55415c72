"""This module computes the reported metrics, each with a 95 % interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.metrics.decision import Decision
from ctbade_tune.vision.metrics.resampling import (
    UNSEEN_IN_A_DIFFERENCE,
    Bounds,
    Resamples,
    intervals,
    resampled_auc,
    share,
)
from ctbade_tune.vision.metrics.scores import auc, confusion, mean_by

_NAMES = ("auc", "accuracy", "f1", "sensitivity", "specificity")


def evaluate(
    labels: Ints, probabilities: Floats, decision: Decision, groups: Ints
) -> dict[str, Any]:
    """Return the metrics, with intervals from resampling `groups`.

    A metric that these labels cannot give is None.

    With no positive class, F1, sensitivity and specificity are means over the classes present.
    """
    classes, predicted = probabilities.shape[1], decision.predict(probabilities)
    present = np.unique(labels).tolist()
    ranking = resampled_auc(labels, probabilities) if len(present) > 1 else None

    def bounds(resamples: Resamples) -> dict[str, Bounds]:
        counted = _confusion_metrics(labels, predicted, present, decision.positive, resamples)
        return counted | ({"auc": ranking(resamples)} if ranking else {})

    as_seen = Resamples(np.ones((1, len(labels))), *np.zeros((2, 1, classes)))
    values = {name: low[0] for name, (low, _) in bounds(as_seen).items()}
    ends = {
        name: _interval_around(values[name], found)
        for name, found in intervals(labels, groups, classes, bounds).items()
    }
    recalls = dict(zip(present, values["recall"].tolist(), strict=True))
    recall_ends = dict(zip(present, ends["recall"], strict=True))
    return {
        **{name: float(values[name]) if name in values else None for name in _NAMES},
        "intervals": {name: ends[name] for name in _NAMES if name in ends},
        "recall": [recalls.get(label) for label in range(classes)],
        "recall_intervals": [recall_ends.get(label) for label in range(classes)],
        "confusion": confusion(labels, predicted, classes).tolist(),
        "images": len(labels),
        "groups": len(np.unique(groups)),
    }


def _confusion_metrics(
    labels: Ints, predicted: Ints, present: list[int], positive: int | None, resamples: Resamples
) -> dict[str, Bounds]:
    """Return each resample's bounds on the metrics that follow from the confusion matrix."""
    weights, unseen, alone = resamples
    actual, called, hits = (
        np.array([np.bincount(kinds, row, unseen.shape[1]) for row in rows], float)
        for kinds, rows in (
            (labels, weights),
            (predicted, weights),
            (labels, weights * (labels == predicted)),
        )
    )
    total, all_unseen = actual.sum(axis=1, keepdims=True), unseen.sum(axis=1, keepdims=True)
    found = {
        "accuracy": share(hits.sum(axis=1), total[:, 0], all_unseen[:, 0]),
        "recall": share(hits[:, present], actual[:, present], alone[:, present]),
    }
    if positive is None:
        chosen, own = present, unseen[:, present]
        others = np.roll(own, 1, axis=1)  # a wrong answer is a false alarm of one other class
    else:
        chosen, own = [positive], alone[:, [positive]]
        others = np.delete(alone, positive, axis=1).max(axis=1, keepdims=True)
    actual, called, hits = actual[:, chosen], called[:, chosen], hits[:, chosen]
    has_own, has_others = chosen[0] in present, present != chosen[:1]
    by_class = {}
    if has_own:
        by_class["sensitivity"] = share(hits, actual, own)
    if has_others:
        by_class["specificity"] = share(total - actual - called + hits, total - actual, others)
    if has_own and has_others:
        by_class["f1"] = share(2 * hits, actual + called, 2 * own)
    return found | {name: (low.mean(1), high.mean(1)) for name, (low, high) in by_class.items()}


def _interval_around(value: Any, ends: Floats, least: float = 0.0) -> Any:
    """Return the intervals as lists, widened to contain `value` and clipped to [least, 1]."""
    bounds = np.array([np.minimum(ends[0], value), np.maximum(ends[1], value)])
    return bounds.clip(least, 1).T.tolist()


def auc_gain(labels: Ints, new: Floats, old: Floats, groups: Ints) -> dict[str, Any]:
    """Return the AUC of `new` minus that of `old`, with an interval from paired resamples."""
    ours, theirs = resampled_auc(labels, new), resampled_auc(labels, old)

    def bounds(resamples: Resamples) -> dict[str, Bounds]:
        (low, high), (other_low, other_high) = ours(resamples), theirs(resamples)
        return {"gain": (low - other_high, high - other_low)}

    gain = auc(labels, new) - auc(labels, old)
    ends = intervals(labels, groups, new.shape[1], bounds, UNSEEN_IN_A_DIFFERENCE)["gain"]
    return {"auc_gain": gain, "interval": _interval_around(gain, ends, -1)}


def pooled_by_patient(
    labels: Ints, probabilities: Floats, groups: Ints, patients: Sequence[str]
) -> tuple[Ints, Floats, Ints, int] | None:
    """Return the patients' labels, mean probabilities and groups, and how many were left out.

    It is None unless some patient has several images, and the patients with one label make up at
    least 80 % and cover every class. The other patients are left out. An image with no patient
    counts as a patient of its own.
    """
    owners = [patient or index for index, patient in enumerate(patients)]
    _, means = mean_by(owners, probabilities)
    _, shares = mean_by(owners, np.eye(probabilities.shape[1])[labels])
    one_label = shares.max(axis=1) == 1
    patient_labels = shares[one_label].argmax(axis=1)
    if len(means) == len(labels) or one_label.mean() < 0.8 or set(patient_labels) != set(labels):
        return None
    patient_groups = np.array(list(dict(zip(owners, groups, strict=True)).values()))
    return patient_labels, means[one_label], patient_groups[one_label], int((~one_label).sum())


def evaluate_by_patient(
    labels: Ints, probabilities: Floats, decision: Decision, groups: Ints, patients: Sequence[str]
) -> dict[str, Any] | None:
    """Return the metrics of the patients that `pooled_by_patient` gives, or None."""
    if not (pooled := pooled_by_patient(labels, probabilities, groups, patients)):
        return None
    figures = evaluate(pooled[0], pooled[1], decision.for_patients(), pooled[2])
    figures["patients"] = figures.pop("images")
    return figures | {"with_several_labels": pooled[3]}
