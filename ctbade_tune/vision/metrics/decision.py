"""This module fits, on validation images, how outputs become probabilities and then a class."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from ctbade_tune.core.parameters import Floats, Ints

# Above this ratio of the commonest class to the rarest, a plain argmax is unfair to rare classes.
_IMBALANCE_RATIO = 1.5
_SLACK = 1e-9


@dataclass(frozen=True)
class Decision:
    """A decision turns a network's logits into calibrated probabilities, and those into a class."""

    scale: float = 1.0
    offsets: tuple[float, ...] | None = None
    positive: int | None = None
    threshold: float | None = None  # on the positive class's probability
    shares: tuple[float, ...] | None = None  # if classes are uneven, `predict` divides by these
    sensitivity: float | None = None  # the target that the threshold was set for

    def __post_init__(self) -> None:
        if self.shares is not None:  # a list, when it comes from JSON
            object.__setattr__(self, "shares", tuple(self.shares))

    def probabilities(self, logits: Floats) -> Floats:
        return np.asarray(softmax(self.scale * logits + np.array(self.offsets or 0.0), axis=1))

    def predict(self, probabilities: Floats) -> Ints:
        evidence = probabilities / np.array(self.shares or 1.0)
        if self.threshold is not None and self.positive is not None:
            found = probabilities[:, self.positive] >= self.threshold
            evidence[:, self.positive] = np.where(found, np.inf, -np.inf)
        return np.asarray(evidence.argmax(axis=1))


def fit_decision(
    labels: Ints,
    logits: Floats,
    positive: int | None,
    sensitivity: float | None = None,
    groups: Ints | None = None,
) -> Decision:
    """Return a calibrated decision under which a rare class counts as much as a common one.

    A wanted `sensitivity` sets the threshold instead. `groups` number the independent patients.
    """
    classes = logits.shape[1]
    shares = np.bincount(labels, minlength=classes) / len(labels)
    decision = Decision(*_calibration(labels, logits, shares), positive)
    if shares.max() > _IMBALANCE_RATIO * shares.min() + _SLACK and (
        positive is None or classes > 2
    ):
        decision = replace(decision, shares=tuple(shares.tolist()))
    if positive is None or (classes > 2 and sensitivity is None):
        return decision
    scores, is_positive = decision.probabilities(logits)[:, positive], labels == positive
    negatives, positives = np.sort(scores[~is_positive]), np.sort(scores[is_positive])
    if sensitivity is None:
        return replace(
            decision, threshold=_youden_threshold(negatives, positives, shares[positive])
        )
    patients = len(positives if groups is None else np.unique(groups[is_positive]))
    threshold = _sensitivity_threshold(sensitivity, negatives, positives, patients)
    return replace(decision, threshold=threshold, sensitivity=sensitivity)


def _calibration(labels: Ints, logits: Floats, shares: Floats) -> tuple[float, tuple[float, ...]]:
    """Return the fitted scale (an inverse temperature) and class offsets for the logits."""
    rows, classes = np.arange(len(labels)), len(shares)
    # The networks weighed all classes equally, so the offsets start from the classes' shares.
    start = np.log(shares * classes)

    def cost(theta: Floats) -> float:
        # The penalty keeps a validation set without errors from sending the scale to infinity.
        log_p = log_softmax(np.exp(theta[0]) * logits + start + theta[1:], axis=1)
        return float(theta @ theta - log_p[rows, labels].sum())

    theta = minimize(cost, np.zeros(classes + 1), bounds=[(-5, 5)] * (classes + 1)).x
    return float(np.exp(theta[0])), tuple((start + theta[1:]).tolist())


def _youden_threshold(negatives: Floats, positives: Floats, share: float) -> float:
    """Return the threshold with the greatest Youden's J.

    A tie goes to the one nearest to `share`, which is the best threshold for calibrated scores.
    """
    levels = np.union1d(negatives, positives)
    cuts = np.append((levels[1:] + levels[:-1]) / 2, share)
    youden = negatives.searchsorted(cuts) / len(negatives)
    youden -= positives.searchsorted(cuts) / len(positives)
    best = cuts[youden >= youden.max() - _SLACK]
    return float(best[np.abs(best - share).argmin()])


def _sensitivity_threshold(
    sensitivity: float, negatives: Floats, positives: Floats, patients: int
) -> float:
    """Return a threshold that gives this sensitivity on average for new positives, not just these.

    A new score falls below the k-th lowest of n with probability k / (n + 1).
    """
    rank = math.floor((patients + 1) * (1 - sensitivity) + _SLACK)
    lowest = positives[np.clip(rank * len(positives) // patients - 1, 0, len(positives) - 1)]
    # Going down to the next negative costs no specificity.
    below = negatives[negatives < lowest].max(initial=0.0)
    return float((below + positives[positives > below].min(initial=lowest)) / 2)


def positives_needed(sensitivity: float) -> int:
    """Return the fewest positives from which a threshold for this sensitivity can be set.

    With fewer, even a threshold that finds them all cannot be expected to find that share of new
    ones.
    """
    return math.ceil(sensitivity / (1 - sensitivity) - _SLACK)
