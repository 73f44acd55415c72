"""This module computes the reported metrics, each with a 95 % interval."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.vision.metrics.decision import Decision
from ctbade_tune.vision.metrics.probabilities import (
    Figure,
    average_precision,
    brier_score,
    calibration_slope,
)
from ctbade_tune.vision.metrics.resampling import (
    UNSEEN_IN_A_DIFFERENCE,
    Bounds,
    Resamples,
    intervals,
    resampled_auc,
    share,
)
from ctbade_tune.vision.metrics.scores import auc, confusion, mean_by, ranked_classes

# These are the positive class's, or else the means over the classes.
_OF_A_CLASS = "ppv", "npv", "average_precision", "calibration_slope"
_NAMES = "auc", "accuracy", "f1", "sensitivity", "specificity", "brier", *_OF_A_CLASS
_BY_LABEL = "auc", "specificity", *_OF_A_CLASS


def evaluate(
    labels: Ints, probabilities: Floats, decision: Decision, groups: Ints
) -> dict[str, Any]:
    """Return the metrics, with intervals from resampling `groups`.

    A metric that these labels cannot give is None. With no positive class, a metric of one class is
    its mean over the classes that can give it. `by_label` has each class's own against the rest.
    """
    classes, predicted = probabilities.shape[1], decision.predict(probabilities)
    present, positive = np.unique(labels).tolist(), decision.positive
    own = {
        (name, label): figure
        for label in (present if len(present) > 1 else [])
        for name, figure in _against_the_rest(labels, probabilities, predicted, label).items()
    }
    averaged = {name: present if positive is None else [positive] for name in _OF_A_CLASS}
    averaged["auc"], brier = (
        ranked_classes(labels, probabilities),
        brier_score(labels, probabilities),
    )

    def bounds(resamples: Resamples) -> dict[Any, Bounds]:
        found: dict[Any, Bounds] = {key: figure(resamples) for key, figure in own.items()}
        for name, wanted in averaged.items():
            if parts := [found[name, label] for label in wanted if (name, label) in found]:
                low, high = np.mean(parts, axis=0)
                found[name] = low, high
        counted = _confusion_metrics(labels, predicted, present, positive, resamples)
        return found | counted | {"brier": brier(resamples)}

    as_seen = Resamples(np.ones((1, len(labels))), *np.zeros((2, 1, classes)))
    values = {key: low[0] for key, (low, _) in bounds(as_seen).items()}
    found: dict[Any, Floats] = intervals(labels, groups, classes, bounds)

    ranges = {"brier": (0.0, 1.0 if classes == 2 else 2.0), "calibration_slope": (-np.inf, np.inf)}

    def figures(keys: Mapping[str, Any]) -> dict[str, Any]:
        known = {name: key for name, key in keys.items() if key in values}
        ends = {
            n: _interval_around(values[k], found[k], *ranges.get(n, ())) for n, k in known.items()
        }
        return (
            dict.fromkeys(keys)
            | {n: float(values[k]) for n, k in known.items()}
            | {"intervals": ends}
        )

    recalls = dict(zip(present, values["recall"].tolist(), strict=True))
    recall_ends = dict(
        zip(present, _interval_around(values["recall"], found["recall"]), strict=True)
    )
    return {
        **figures({name: name for name in _NAMES}),
        "recall": [recalls.get(label) for label in range(classes)],
        "recall_intervals": [recall_ends.get(label) for label in range(classes)],
        "by_label": [figures({n: (n, label) for n in _BY_LABEL}) for label in range(classes)],
        "confusion": confusion(labels, predicted, classes).tolist(),
        "images": len(labels),
        "groups": len(np.unique(groups)),
    }


def _against_the_rest(
    labels: Ints, probabilities: Floats, predicted: Ints, label: int
) -> dict[str, Figure]:
    """Return the figures that one class can give. A class that is never called has no PPV."""
    is_own, is_called = labels == label, predicted == label
    figures = {
        "auc": resampled_auc(labels, probabilities, [label]),
        "specificity": _share_among(~is_own, ~is_called),
        "ppv": _share_among(is_called, is_own),
        "npv": _share_among(~is_called, ~is_own),
        "average_precision": average_precision(labels, probabilities[:, label], label),
        "calibration_slope": calibration_slope(is_own, probabilities[:, label]),
    }
    return {name: figure for name, figure in figures.items() if figure}


def _share_among(rows: Mask, is_right: Mask) -> Figure | None:
    columns = np.column_stack([rows & is_right, rows]).astype(float)

    def bounds(resamples: Resamples) -> Bounds:
        right, total = (resamples.images @ columns).T
        return share(right, total, resamples.unseen_alone.max(axis=1))

    return bounds if rows.any() else None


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


def _interval_around(value: Any, ends: Floats, least: float = 0.0, most: float = 1.0) -> Any:
    """Return the intervals as lists, widened to contain `value` and clipped to their range."""
    bounds = np.array([np.minimum(ends[0], value), np.maximum(ends[1], value)])
    return bounds.clip(least, most).T.tolist()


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
