"""This module computes scores from class probabilities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.stats import rankdata

from ctbade_tune.core.parameters import Floats, Ints, Mask

_Owner = TypeVar("_Owner")


def _binary_auc(is_positive: Mask, scores: Floats) -> float:
    """Return the AUC by the Mann-Whitney statistic; scikit-learn's checks cost 20 times as much."""
    positives = int(is_positive.sum())
    wins = rankdata(scores)[is_positive].sum() - positives * (positives + 1) / 2
    return float(wins / (positives * (len(scores) - positives)))


def auc(labels: Ints, probabilities: Floats) -> float:
    """Return the AUC. With more than two classes it is the mean of their one-vs-rest AUCs."""
    classes = ranked_classes(labels, probabilities)
    return float(np.mean([_binary_auc(labels == c, probabilities[:, c]) for c in classes]))


def ranked_classes(labels: Ints, probabilities: Floats) -> list[int]:
    """Return the classes whose one-vs-rest AUCs are averaged. Of two classes, one is enough."""
    return [1] if probabilities.shape[1] == 2 else np.unique(labels).tolist()


def scorable(flags: Ints) -> Mask:
    """Return which columns of flags have both a 1 and a 0, as an AUC needs."""
    return np.asarray((flags == 1).any(axis=0) & (flags == 0).any(axis=0))


def mean_auc(flags: Ints, scores: Floats) -> float:
    """Return the mean AUC of the scorable columns, each on its rows that are 0 or 1."""
    columns = ((flags[:, at], scores[:, at]) for at in np.flatnonzero(scorable(flags)))
    return float(np.mean([_binary_auc(own[own >= 0] == 1, by[own >= 0]) for own, by in columns]))


def mean_by(owners: Sequence[_Owner], probabilities: Floats) -> tuple[list[_Owner], Floats]:
    """Return the distinct owners in order of first appearance, and the mean of each one's rows."""
    numbers = {owner: number for number, owner in enumerate(dict.fromkeys(owners))}
    rows = np.array([numbers[owner] for owner in owners], dtype=np.intp)
    totals = np.zeros((len(numbers), probabilities.shape[1]))
    np.add.at(totals, rows, probabilities)
    return list(numbers), totals / np.bincount(rows)[:, None]


def confusion(labels: Ints, predicted: Ints, classes: int) -> Ints:
    """Return the confusion matrix, with a row for each true class."""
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
