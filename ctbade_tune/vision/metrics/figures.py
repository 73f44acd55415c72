"""The figures that are reported, each with a 95 % interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.metrics.decision import Decision
from ctbade_tune.vision.metrics.resampling import Bounds, Resamples, intervals, resampled_auc, share
from ctbade_tune.vision.metrics.scores import auc, confusion, mean_by

_NAMES = ("auc", "accuracy", "f1", "sensitivity", "specificity")
# A whole unseen patient, wrong for one model and right for the other, would hide real gains. This
# is the least weight that kept the coverage in simulations with as few as five positives.
_UNSEEN_IN_A_DIFFERENCE = 0.1


def evaluate(
    labels: Ints, probabilities: Floats, decision: Decision, groups: Ints
) -> dict[str, Any]:
    """The figures, with intervals from resampling `groups`. What these labels cannot give is None.

    With no positive class, F1, sensitivity and specificity are means over the classes present.
    """
    classes, predicted = probabilities.shape[1], decision.predict(probabilities)
    present = np.unique(labels).tolist()
    ranking = resampled_auc(labels, probabilities) if len(present) > 1 else None

    def bounds(resamples: Resamples) -> dict[str, Bounds]:
        counted = _counted(labels, predicted, present, decision.positive, resamples)
        return counted | ({"auc": ranking(resamples)} if ranking else {})

    as_seen = Resamples(np.ones((1, len(labels))), *np.zeros((2, 1, classes)))
    values = {name: low[0] for name, (low, _) in bounds(as_seen).items()}
    ends = {
        name: _around(values[name], found)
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


def _counted(
    labels: Ints, predicted: Ints, present: list[int], positive: int | None, resamples: Resamples
) -> dict[str, Bounds]:
    """The figures that follow from the confusion matrix."""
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


def _around(value: Any, ends: Floats, least: float = 0.0) -> Any:
    """As lists. An end is never on the wrong side of the figure itself."""
    bounds = np.array([np.minimum(ends[0], value), np.maximum(ends[1], value)])
    return bounds.clip(least, 1).T.tolist()


def auc_gain(labels: Ints, new: Floats, old: Floats, groups: Ints) -> dict[str, Any]:
    """How much higher the AUC of `new` is. Both are scored on the same resamples."""
    ours, theirs = resampled_auc(labels, new), resampled_auc(labels, old)

    def bounds(resamples: Resamples) -> dict[str, Bounds]:
        (low, high), (other_low, other_high) = ours(resamples), theirs(resamples)
        return {"gain": (low - other_high, high - other_low)}

    gain = auc(labels, new) - auc(labels, old)
    ends = intervals(labels, groups, new.shape[1], bounds, _UNSEEN_IN_A_DIFFERENCE)["gain"]
    return {"auc_gain": gain, "interval": _around(gain, ends, -1)}


def evaluate_by_patient(
    labels: Ints, probabilities: Floats, decision: Decision, groups: Ints, patients: Sequence[str]
) -> dict[str, Any] | None:
    """From each patient's mean probabilities, if patients have several images and one label.

    An image with no patient counts as one. A few patients with several labels are left out.
    """
    owners = [patient or at for at, patient in enumerate(patients)]
    _, means = mean_by(owners, probabilities)
    _, shares = mean_by(owners, np.eye(probabilities.shape[1])[labels])
    one_label = shares.max(axis=1) == 1
    theirs = shares[one_label].argmax(axis=1)
    if len(means) == len(labels) or one_label.mean() < 0.8 or set(theirs) != set(labels):
        return None
    tied = np.array(list(dict(zip(owners, groups, strict=True)).values()))
    figures = evaluate(theirs, means[one_label], decision, tied[one_label])
    figures["patients"] = figures.pop("images")
    return figures | {"with_several_labels": int((~one_label).sum())}
