"""Scores of class probabilities, their intervals, and the calibration and threshold behind them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from scipy.stats import rankdata

from ctbade_tune.parameters import Floats, Ints, Mask

_RESAMPLES = 1000

_Owner = TypeVar("_Owner")


def _binary_auc(is_positive: Mask, scores: Floats) -> float:
    """Mann-Whitney; scikit-learn's checks cost twenty times as much, in every resample."""
    positives = int(is_positive.sum())
    wins = rankdata(scores)[is_positive].sum() - positives * (positives + 1) / 2
    return float(wins / (positives * (len(scores) - positives)))


def auc(labels: Ints, probabilities: Floats) -> float:
    """With more than two classes, the mean over each class against the rest."""
    classes = [1] if probabilities.shape[1] == 2 else range(probabilities.shape[1])
    return float(np.mean([_binary_auc(labels == c, probabilities[:, c]) for c in classes]))


def mean_by(owners: Sequence[_Owner], probabilities: Floats) -> tuple[list[_Owner], Floats]:
    """Each owner once, in the order given, and the mean of its rows."""
    numbers = {owner: number for number, owner in enumerate(dict.fromkeys(owners))}
    rows = np.array([numbers[owner] for owner in owners], dtype=np.intp)
    totals = np.zeros((len(numbers), probabilities.shape[1]))
    np.add.at(totals, rows, probabilities)
    return list(numbers), totals / np.bincount(rows)[:, None]


def confusion(labels: Ints, predicted: Ints, classes: int) -> Ints:
    """Rows are the true classes."""
    return np.bincount(labels * classes + predicted, minlength=classes**2).reshape(classes, classes)


def _balanced_accuracy(labels: Ints, probabilities: Floats) -> float:
    counts = confusion(labels, probabilities.argmax(axis=1), probabilities.shape[1])
    return float((counts.diagonal() / counts.sum(axis=1)).mean())


# What a search can maximise.
SEARCH_METRICS: dict[str, Callable[[Ints, Floats], float]] = {
    "auc": auc,
    "accuracy": lambda labels, probabilities: float((probabilities.argmax(1) == labels).mean()),
    "balanced_accuracy": _balanced_accuracy,
}


@dataclass(frozen=True)
class Decision:
    """From a network's outputs to probabilities, and from those to a class."""

    scale: float = 1.0
    offsets: tuple[float, ...] | None = None
    positive: int | None = None
    threshold: float | None = None  # on the positive class of two

    def probabilities(self, logits: Floats) -> Floats:
        return np.asarray(softmax(self.scale * logits + np.array(self.offsets or 0.0), axis=1))

    def predict(self, probabilities: Floats) -> Ints:
        if self.threshold is None or self.positive is None:
            return np.asarray(probabilities.argmax(axis=1))
        found = probabilities[:, self.positive] >= self.threshold
        return np.where(found, self.positive, 1 - self.positive)


def fit_decision(labels: Ints, logits: Floats, positive: int | None) -> Decision:
    """Calibrate by a temperature and class offsets, then set the threshold by Youden's J."""
    rows, classes = np.arange(len(labels)), logits.shape[1]

    def cost(theta: Floats) -> float:
        # The penalty keeps a validation set without errors from sending the scale to infinity.
        log_p = log_softmax(np.exp(theta[0]) * logits + theta[1:], axis=1)
        return float(theta @ theta - log_p[rows, labels].sum())

    theta = minimize(cost, np.zeros(classes + 1), bounds=[(-5, 5)] * (classes + 1)).x
    scale, offsets = float(np.exp(theta[0])), tuple(theta[1:].tolist())
    if classes != 2 or positive is None:
        return Decision(scale, offsets, positive)
    scores = Decision(scale, offsets).probabilities(logits)[:, positive]
    levels = np.unique(scores)
    cuts = np.append((levels[1:] + levels[:-1]) / 2, 0.5)
    negatives, positives = (np.sort(scores[(labels == positive) == side]) for side in (0, 1))
    youden = negatives.searchsorted(cuts) / len(negatives)
    youden -= positives.searchsorted(cuts) / len(positives)
    best = cuts[youden >= youden.max() - 1e-12]
    return Decision(scale, offsets, positive, float(best[np.abs(best - 0.5).argmin()]))


def _figures(labels: Ints, probabilities: Floats, decision: Decision) -> dict[str, float]:
    counts = confusion(labels, decision.predict(probabilities), probabilities.shape[1])
    hits, actual, called = counts.diagonal(), counts.sum(axis=1), counts.sum(axis=0)
    by_class = {
        "f1": 2 * hits / (actual + called),
        "sensitivity": hits / actual,
        "specificity": 1 - (called - hits) / (len(labels) - actual),
    }
    chosen = slice(None) if decision.positive is None else decision.positive
    return {
        "auc": auc(labels, probabilities),
        "accuracy": float(hits.sum() / len(labels)),
        **{name: float(values[chosen].mean()) for name, values in by_class.items()},
    }


def evaluate(
    labels: Ints, probabilities: Floats, decision: Decision, groups: Ints
) -> dict[str, Any]:
    """The figures, with 95 % intervals from resampling whole patients.

    With no positive class, F1, sensitivity and specificity are means over the classes.
    """
    rng, classes = np.random.default_rng(0), probabilities.shape[1]
    _, member_of = np.unique(groups, return_inverse=True)
    count, resampled = int(member_of.max()) + 1, []
    for _ in range(_RESAMPLES):
        draws = np.bincount(rng.integers(count, size=count), minlength=count)
        rows = np.repeat(np.arange(len(labels)), draws[member_of])
        if np.bincount(labels[rows], minlength=classes).all():
            resampled.append(_figures(labels[rows], probabilities[rows], decision))
    figures = _figures(labels, probabilities, decision)
    intervals = {
        name: np.quantile([each[name] for each in resampled] or [0, 1], [0.025, 0.975]).tolist()
        for name in figures
    }
    counts = confusion(labels, decision.predict(probabilities), classes).tolist()
    sizes = {"images": len(labels), "groups": count}
    return {**figures, "intervals": intervals, "confusion": counts, **sizes}
