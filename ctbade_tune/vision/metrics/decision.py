"""This module fits, on validation images, how outputs become probabilities and then a class."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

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
    patient_threshold: float | None = None  # on the mean probability of a patient's cases

    def __post_init__(self) -> None:
        for name in "offsets", "shares":  # They are lists when they come from JSON.
            if getattr(self, name) is not None:
                object.__setattr__(self, name, tuple(getattr(self, name)))

    def calibrated(self, outputs: Floats) -> Floats:
        return np.asarray(softmax(self.scale * outputs + np.array(self.offsets or 0.0), axis=1))

    probabilities = calibrated

    def calibrated_tensor(self, outputs: Any) -> Any:
        return (self.scale * outputs + outputs.new_tensor(self.offsets or [0.0])).softmax(1)

    def facts(self, classes: Sequence[str]) -> dict[str, Any]:
        return {
            "positive": None if self.positive is None else classes[self.positive],
            "threshold": self.threshold,
            "shares": self.shares and list(self.shares),
        }

    def agree(self, found: Floats, expected: Floats, tolerance: float) -> bool:
        # Logarithms are compared, since they tell even where the model is sure.
        ours, theirs = np.log([found + 1e-30, expected + 1e-30])
        return np.allclose(ours, theirs, rtol=tolerance, atol=tolerance * max(self.scale, 10))

    def for_patients(self) -> Decision:
        """Return the decision for the mean probabilities of a patient's cases."""
        own = self.patient_threshold
        return self if own is None else replace(self, threshold=own)

    def threshold_for(self, labels: Ints, probabilities: Floats, groups: Ints | None) -> float:
        """Return the threshold for its `sensitivity` on these cases, or else Youden's."""
        scores, is_positive = probabilities[:, self.positive], labels == self.positive
        negatives, positives = np.sort(scores[~is_positive]), np.sort(scores[is_positive])
        if self.sensitivity is None:
            return _youden_threshold(negatives, positives, is_positive.mean())
        patients = len(positives if groups is None else np.unique(groups[is_positive]))
        return _sensitivity_threshold(self.sensitivity, negatives, positives, patients)

    def predict(self, predictions: Floats) -> Ints:
        evidence = predictions / np.array(self.shares or 1.0)
        if self.threshold is not None and self.positive is not None:
            found = predictions[:, self.positive] >= self.threshold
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
    decision = replace(decision, sensitivity=sensitivity)
    threshold = decision.threshold_for(labels, decision.calibrated(logits), groups)
    return replace(decision, threshold=threshold)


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
