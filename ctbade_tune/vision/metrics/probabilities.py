"""These figures judge the probabilities themselves, and not the class that is decided from them.

Each function returns another, which gives the figure's bounds in every resample. scikit-learn
takes one row of weights at a time, which is far too slow for thousands of resamples.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.vision.metrics.resampling import Bounds, Resamples, mean_error

Figure = Callable[[Resamples], Bounds]

_SUREST = 1e-12  # Probabilities are kept this far from 0 and 1, where their logits are infinite.
_NEWTON_STEPS, _CONVERGED = 100, 1e-9


def average_precision(labels: Ints, scores: Floats, label: int) -> Figure:
    """Return one class's average precision, which is the area under its precision-recall steps."""
    own, rest = np.flatnonzero(labels == label), np.flatnonzero(labels != label)
    own, rest = (rows[np.argsort(-scores[rows], kind="stable")] for rows in (own, rest))
    # These count the cases that score at least as high as each of the class's own.
    hits, alarms = ((-scores[rows]).searchsorted(-scores[own], "right") for rows in (own, rest))

    def bounds(resamples: Resamples) -> Bounds:
        weights, positive = resamples.images[:, own], resamples.unseen[:, [label]]
        negative = resamples.unseen.sum(axis=1, keepdims=True) - positive
        right = weights.cumsum(axis=1)[:, hits - 1]
        called = (
            right + np.pad(resamples.images[:, rest].cumsum(axis=1), ((0, 0), (1, 0)))[:, alarms]
        )
        total = weights.sum(axis=1) + positive[:, 0]
        low = (weights * right / (called + negative)).sum(axis=1)
        high = (weights * (right + positive) / (called + positive)).sum(axis=1) + positive[:, 0]
        return low / total, high / total

    return bounds


def brier_score(labels: Ints, probabilities: Floats) -> Figure:
    """Return the squared error of the probabilities. As is usual, it is halved for two classes."""
    worst = 1.0 if probabilities.shape[1] == 2 else 2.0
    errors = ((probabilities - np.eye(probabilities.shape[1])[labels]) ** 2).sum(axis=1) * worst / 2
    return lambda resamples: mean_error(errors, worst, resamples.images, resamples.unseen.sum(1))


def calibration_slope(is_positive: Mask, scores: Floats) -> Figure | None:
    """Return the slope of a logistic regression of the truth on the probability's logit.

    It is 1 for a calibrated model, and lower for an overconfident one. It is None if the scores
    part the two sides completely, where it would be infinite. A resample takes one Newton step
    from the fit, which amounts to the sandwich estimate by patient.
    """
    logits = logit(scores.clip(_SUREST, 1 - _SUREST))
    own, rest = logits[is_positive], logits[~is_positive]
    if not (len(own) and len(rest) and own.min() < rest.max() and rest.min() < own.max()):
        return None
    inputs, fitted = np.column_stack([logits - logits.mean(), np.ones(len(logits))]), np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        expected = expit(inputs @ fitted)
        curvature = (inputs.T * expected * (1 - expected)) @ inputs
        influences = inputs * (is_positive - expected)[:, None] @ np.linalg.pinv(curvature)
        fitted += (step := influences.sum(axis=0))
        if np.abs(step).max() < _CONVERGED * (1 + np.abs(fitted).max()):
            return lambda resamples: (
                slope := fitted[0] + resamples.images @ influences[:, 0],
                slope,
            )
    return None
