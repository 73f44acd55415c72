"""The Gaussian process that screens offspring has a trend plus a Matérn 5/2 kernel.

It is written out here because scikit-learn's has no priors on its settings, no distance for
choices, and no way to take only a few steps from the last fit.

It has a layer for each step of the curves, which learns where in the space that step went better
or worse than usual, from the trials that took it. The layers share a kernel, and each has a
leading block of the rows, so one factorisation serves them all.

The covariance of two configurations with features f and g, and trend terms s and t, is

    k = amplitude * Matern52(|(f - g) / lengths|) + s . t

and an observation adds `noise`. The losses are standardised. The terms are scaled so that their
weights have a variance of 1, about a mean that is 0 unless earlier studies say otherwise.

Notation, with the arrays' shapes:

    n, m, p     trials told, candidates, and pending trials
    d           parameters
    w           features: one for each ordered parameter, and one for each value of a choice
    L           layers; 1 without early stopping
    rows        (n, d) or (m, d): points of the unit cube, with inactive coordinates at 0.5
    features    (n, w): the rows, centred, with choices one-hot
    terms       (n, t): the trend's terms: a slope for each feature and, with many parameters, a
                quadratic bowl and a constant
    settings    (d + 2,): the logarithms of the lengths, the amplitude and the noise
    surprises   (n, L): the targets of each layer, longest trial first
    reached     (n, L): which of those targets exist
    factor      (n, n): the inverse of the Cholesky factor of K + noise * I
    alpha       (n,) or (n, L): (K + noise * I)^-1 times the targets

Equation numbers are those of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import ndtr

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.core.space import Space
from ctbade_tune.search.surrogate.curves import Step

# Medians of the log-normal priors, and the standard deviations of their logarithms.
_LENGTH, _CHOICE_LENGTH, _LENGTH_SPREAD = 0.8, 2.0, 0.6
_AMPLITUDE, _AMPLITUDE_SPREAD = 1.0, 1.0
_NOISE, _NOISE_SPREAD = 0.02, 1.5
_SLOPE_VARIANCE, _BOWL_VARIANCE, _BOWL_PARAMETERS = 0.4, 10.0, 7
# With fewer parameters a search can afford to try the corners, and the bowl only slows it down.
_BOWL_MIN_DIMENSION = 10
_JITTER, _FACTORISATIONS = 1e-6, 6  # each further attempt adds ten times the jitter
_PENDING_NOISE = 1e-4
REFIT_EVERY, _FIT_STEPS = 3, 4  # trials between fits, and the steps of each
_BEST_SEEN, _OTHERS_SEEN = 80, 40  # how many of the best trials, and of the rest, are modelled

_Entry = TypeVar("_Entry")


class Layers(Protocol):
    """This is the training data of the process. `Curves` describes the attributes."""

    order: Ints
    reached: Mask
    steps: list[Step]
    surprises: Floats


def most_telling(ranking: list[_Entry]) -> list[_Entry]:
    """Return the best entries and an even sample of the rest, as the process has cubic cost."""
    others = ranking[_BEST_SEEN:]
    count = min(len(others), _OTHERS_SEEN)
    return ranking[:_BEST_SEEN] + [others[turn * len(others) // count] for turn in range(count)]


def log_unit_improvement(lead: Floats) -> Floats:
    """Return the log expected improvement for a deviation of 1 and a mean better by `lead`."""
    near = np.maximum(lead, -6.0)  # below this the terms cancel, so a line takes over
    expected = near * ndtr(near) + np.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
    return np.asarray(np.log(expected) + 6 * (lead - near))


def _layer_weights(curves: Layers) -> Floats:
    """Return the weight of each step's residual in the final loss, scaled to a variance of 1."""
    _, slopes, scatters, _ = np.array(curves.steps).T
    weights = scatters * np.append(slopes[:0:-1].cumprod()[::-1], 1.0)
    return np.asarray(weights / math.sqrt(weights @ weights))


def _centred_targets(curves: Layers, means: Floats) -> tuple[Floats, float]:
    """Return each layer's residuals less its part of the centred prior mean, and that centre."""
    centre = float(means.sum()) / len(means)
    return curves.surprises - np.outer(means - centre, _layer_weights(curves)), centre


def _matern(squared: Floats) -> tuple[Floats, Floats]:
    """Return the kernel at these squared distances, and the factor that its derivative needs."""
    distance = np.sqrt(5 * squared)
    decay = np.exp(-distance)
    slope = (1 + distance) * decay
    return slope + (5 / 3) * squared * decay, slope


def _inverse_factor(covariance: Floats, noise: float | Floats) -> Floats:
    """Add the noise to `covariance` in place, and return the inverse of its Cholesky factor.

    Where rounding has left the matrix short of positive definite, more jitter is added.
    """
    added = noise + _JITTER
    for attempt in range(1, _FACTORISATIONS + 1):
        covariance.flat[:: len(covariance) + 1] += added
        factor, failed_at = lapack.dpotrf(covariance, lower=1)
        if not failed_at and math.isfinite(factor.trace()):  # some LAPACKs let NaN through
            inverse: Floats = lapack.dtrtri(factor, lower=1)[0]
            return inverse
        added = _JITTER * 10**attempt
    raise np.linalg.LinAlgError(
        f"the covariance of {len(covariance)} trials cannot be factorised, which is a fault in "
        "ctbade_tune. Finished trials are safe; please report it, with the study's journal"
    )


class Kernel:
    """The kernel defines the features, trend and hyperparameter priors for one space.

    Its methods take the hyperparameters as `settings`: the logarithms of a length scale for each
    parameter, of the amplitude and of the noise.
    """

    def __init__(self, space: Space, always_bowl: bool = False) -> None:
        self._unordered, self._has_bowl = (
            space.unordered,
            always_bowl or len(space) >= _BOWL_MIN_DIMENSION,
        )
        self._curved = ~space.unordered & ((space.levels == 0) | (space.levels > 2))
        self._bowl = math.sqrt(_BOWL_VARIANCE / max(self._curved.sum() / _BOWL_PARAMETERS, 1))
        lengths = np.where(space.unordered, _CHOICE_LENGTH, _LENGTH)
        self.prior = np.log([*lengths, _AMPLITUDE, _NOISE])
        self._spread = np.array([_LENGTH_SPREAD] * len(space) + [_AMPLITUDE_SPREAD, _NOISE_SPREAD])
        # An unordered choice becomes one feature for each value, so distance is Hamming's.
        widths = np.where(self._unordered, space.levels, 1)
        self.columns = np.arange(len(widths)).repeat(widths)
        self._one_hot = self._unordered[self.columns]
        self._level = np.concatenate([np.arange(width) for width in widths])
        self._width = widths[self.columns]
        self._centre = np.where(self._one_hot, math.sqrt(0.5) / self._width, 0.5)

    def features(self, rows: Floats) -> Floats:
        """Return the rows centred, with unordered choices one-hot encoded."""
        if not self._unordered.any():
            return rows - self._centre
        spread = rows[:, self.columns]
        hot = (np.floor(spread * self._width) == self._level) * math.sqrt(0.5)
        return np.where(self._one_hot, hot, spread) - self._centre

    def terms(self, rows: Floats, features: Floats) -> Floats:
        """Return the trend's terms: slopes and, with many parameters, a bowl and a constant.

        A linear trend has its minimum in a corner, so with many parameters a search would go there.
        All parameters share the quadratic bowl. So a few trials show whether the ends of the ranges
        are worse than their middles, and together with the bowl each slope locates an optimum.
        """
        slopes = math.sqrt(_SLOPE_VARIANCE) * features
        if not self._has_bowl:
            return slopes
        bowl = self._bowl * ((rows - 0.5) ** 2 - 1 / 12) @ self._curved
        return np.column_stack([slopes, bowl, np.ones(len(rows))])

    def prior_mean(self, terms: Floats) -> Floats:
        return np.zeros(len(terms))

    def misfits(self, rows: Floats, columns: Floats, settings: Floats) -> Floats:
        """Return the negative log likelihood of each column of targets, up to a shared constant."""
        features = self.features(rows)
        scaled = features * np.exp(-settings[:-2])[self.columns]
        amplitude, noise = np.exp(settings[-2:])
        norms = (scaled**2).sum(axis=1)
        shape = _matern(np.abs(norms[:, None] + norms - 2 * scaled @ scaled.T))[0]
        terms = self.terms(rows, features)
        covariance = amplitude * shape + terms @ terms.T
        squares = ((_inverse_factor(covariance, noise) @ columns) ** 2).sum(axis=0)
        return np.asarray(len(rows) / 2 * np.log(squares + 1e-12))  # each at its best amplitude

    def negative_log_posterior(
        self, rows: Floats, curves: Layers
    ) -> Callable[[Floats], tuple[float, Floats]]:
        """Return a function that maps settings to the negative log posterior and its gradient.

        A constant is left out of the value.
        """
        rows, shares = rows[curves.order], _layer_weights(curves) ** 2
        row_shares = curves.reached @ shares
        count, width = rows.shape
        gaps = (rows.T[:, :, None] - rows.T[:, None, :]).reshape(width, -1) ** 2
        gaps[self._unordered] = gaps[self._unordered] > 0
        terms = self.terms(rows, self.features(rows))
        trend, (targets, _) = terms @ terms.T, _centred_targets(curves, self.prior_mean(terms))

        def cost(logs: Floats) -> tuple[float, Floats]:
            weights, (amplitude, noise) = np.exp(-2 * logs[:width]), np.exp(logs[width:])
            shape, slope = _matern((weights @ gaps).reshape(count, count))
            factor = _inverse_factor(amplitude * shape + trend, noise)
            whitened = (factor @ targets) * curves.reached
            alpha = factor.T @ whitened
            # Eq. 5.8 and 5.9, over the layers and with the priors' terms.
            residual = (factor.T * row_shares) @ factor - (alpha * shares) @ alpha.T
            surprise = (logs - self.prior) / self._spread
            gradient = surprise / self._spread
            gradient[:width] += (5 / 6) * amplitude * weights * (gaps @ (residual * slope).ravel())
            gradient[width] += amplitude * np.vdot(residual, shape) / 2
            gradient[width + 1] += noise * residual.trace() / 2
            misfit = ((whitened**2).sum(axis=0) @ shares + surprise @ surprise) / 2
            return float(misfit - row_shares @ np.log(factor.diagonal())), gradient

        return cost

    def refit(
        self, rows: Floats, curves: Layers, settings: Floats, steps: int = _FIT_STEPS
    ) -> Floats:
        """Return the settings after a few L-BFGS-B steps toward the most probable ones."""
        cost = self.negative_log_posterior(rows, curves)
        limits = np.column_stack([self.prior - 4 * self._spread, self.prior + 4 * self._spread])
        options = {"maxiter": steps}
        fit = minimize(cost, settings, jac=True, method="L-BFGS-B", bounds=limits, options=options)
        return np.asarray(fit.x)


class Posterior:
    """The posterior predicts the loss of a full training from the results so far.

    Pending rows are assumed to score as predicted.
    """

    def __init__(
        self, kernel: Kernel, settings: Floats, rows: Floats, curves: Layers, pending: Floats
    ) -> None:
        self._kernel = kernel
        self._scales = np.exp(-settings[:-2])[kernel.columns]
        self._amplitude, self.noise = np.exp(settings[-2:])
        # Pending rows come first, as they are in every layer.
        known, count = np.vstack([pending, rows[curves.order]]), len(pending)
        self.rows = known
        self._scaled, self._terms = self._inputs(known)
        self._norms = (self._scaled**2).sum(axis=1)
        covariance = self._covariance(self._scaled, self._terms)
        told = _inverse_factor(covariance[count:, count:].copy(), self.noise)
        noises = np.where(np.arange(len(known)) < count, _PENDING_NOISE, self.noise)
        self._factor = _inverse_factor(covariance, noises) if count else told
        weights = _layer_weights(curves)
        self.observed = (curves.surprises @ weights)[
            curves.order.argsort()
        ]  # on the scale of predict
        targets, self._centre = _centred_targets(curves, kernel.prior_mean(self._terms[count:]))
        whitened = ((told @ targets) * curves.reached) @ weights
        self._alpha = np.append(np.zeros(count), told.T @ whitened)
        self._row_shares = np.append(np.ones(count), curves.reached @ weights**2)

    @property
    def term_weights(self) -> Floats:
        """This is how far the trials have moved each trend term's weight from its prior mean."""
        return np.asarray(self._alpha @ self._terms)

    def _inputs(self, rows: Floats) -> tuple[Floats, Floats]:
        features = self._kernel.features(rows)
        return features * self._scales, self._kernel.terms(rows, features)

    def _covariance(self, scaled: Floats, terms: Floats) -> Floats:
        squared = (scaled**2).sum(axis=1)[:, None] + self._norms - 2 * scaled @ self._scaled.T
        covariance: Floats = self._amplitude * _matern(np.abs(squared))[0] + terms @ self._terms.T
        return covariance

    def _mean(self, covariance: Floats, terms: Floats) -> Floats:
        return covariance @ self._alpha + self._kernel.prior_mean(terms) - self._centre

    def mean(self, rows: Floats) -> Floats:
        scaled, terms = self._inputs(rows)
        return self._mean(self._covariance(scaled, terms), terms)

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation, without the noise (eq. 2.25 and 2.26)."""
        scaled, terms = self._inputs(rows)
        covariance = self._covariance(scaled, terms)
        variance = self._amplitude + (terms**2).sum(axis=1)
        variance -= (covariance @ self._factor.T) ** 2 @ self._row_shares
        return self._mean(covariance, terms), np.sqrt(np.maximum(variance, 1e-10))

    def lead(self, one: Floats, other: Floats) -> float:
        """Return how much better `one` is expected to be, in deviations of the difference."""
        scaled, terms = self._inputs(np.array([one, other]))
        covariance = self._covariance(scaled, terms)
        alike = _matern((np.diff(scaled, axis=0) ** 2).sum(axis=1))[0][0]
        variance = 2 * self._amplitude * (1 - alike) + (np.diff(terms, axis=0) ** 2).sum()
        variance -= (self._factor @ np.diff(covariance, axis=0)[0]) ** 2 @ self._row_shares
        return float(np.diff(self._mean(covariance, terms))[0] / math.sqrt(max(variance, 1e-10)))

    def log_improvements(self, rows: Floats, targets: Floats, exploration: float) -> Floats:
        """Return the logarithm of each row's expected improvement over each target.

        The uncertainty is widened by `exploration`.
        """
        mean, deviation = self.predict(rows)
        deviation = exploration * deviation[:, None]
        leads = (targets - mean[:, None]) / deviation
        return np.asarray(np.log(deviation) + log_unit_improvement(leads))
