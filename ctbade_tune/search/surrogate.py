"""The Gaussian process that screens offspring: a linear trend plus a Matérn 5/2 kernel.

It is written out here because scikit-learn's has no priors on its settings, no distance for
choices, and no way to take only a few steps from the last fit. A row is a vector of the space,
then how far short its training fell.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import ndtr

from ctbade_tune.parameters import Floats
from ctbade_tune.space import Space

# Medians of the log-normal priors, and the standard deviations of their logarithms.
_LENGTH, _CHOICE_LENGTH, _SHORTFALL_LENGTH, _LENGTH_SPREAD = 0.8, 2.0, 1.0, 0.6
_AMPLITUDE, _AMPLITUDE_SPREAD = 1.0, 1.0
_NOISE, _NOISE_SPREAD = 0.02, 1.5
_JITTER = 1e-6
_PENDING_NOISE = 1e-4
_FIT_STEPS = 4
_DIVERGED = 50  # times the median distance from the best loss


def warp(losses: Floats) -> Floats:
    """Standardised, with the poor end compressed. Failed and diverged count as the worst other."""
    finite = np.isfinite(losses)
    gaps = losses / 2 - losses.min() / 2  # halves, which cannot overflow
    behind = np.sort(gaps[finite & (gaps > 0)])
    typical = behind[(len(behind) - 1) // 2] if len(behind) else 1.0
    # Without the cap one diverged loss would flatten all other differences.
    cap = behind[behind / _DIVERGED <= typical].max(initial=typical)
    warped = np.log1p(np.minimum(gaps, cap) / typical)
    return np.asarray((warped - warped.mean()) / (warped.std() or 1.0))


def shortfall(share: float) -> float:
    """0 for a whole training, and 1 for an eighth of one."""
    return -math.log(share) / math.log(8)


def _matern(squared: Floats) -> tuple[Floats, Floats]:
    """The kernel at these squared distances, and the factor that its derivative needs."""
    distance = np.sqrt(5 * squared)
    decay = np.exp(-distance)
    slope = (1 + distance) * decay
    return slope + (5 / 3) * squared * decay, slope


def _inverse_factor(covariance: Floats, noise: float | Floats) -> Floats:
    """The inverse of the Cholesky factor, after adding the noise in place."""
    covariance.flat[:: len(covariance) + 1] += noise + _JITTER
    inverse: Floats = lapack.dtrtri(lapack.dpotrf(covariance, lower=1)[0], lower=1)[0]
    return inverse


class Kernel:
    """Its `settings` are logarithms: a length for each column, the amplitude, and the noise."""

    trend_variance = 0.4

    def __init__(self, space: Space) -> None:
        self._unordered = np.append(space.unordered, False)
        lengths = np.where(space.unordered, _CHOICE_LENGTH, _LENGTH)
        self.prior = np.log([*lengths, _SHORTFALL_LENGTH, _AMPLITUDE, _NOISE])
        self._spread = np.array(
            [_LENGTH_SPREAD] * (len(space) + 1) + [_AMPLITUDE_SPREAD, _NOISE_SPREAD]
        )
        # An unordered choice becomes one feature for each value, so distance is Hamming's.
        widths = np.where(self._unordered, np.append(space.levels, 0), 1)
        self.columns = np.arange(len(widths)).repeat(widths)
        self._one_hot = self._unordered[self.columns]
        self._level = np.concatenate([np.arange(width) for width in widths])
        self._width = widths[self.columns]
        self._centre = np.where(self._one_hot, math.sqrt(0.5) / self._width, 0.5)
        self._centre[-1] = 0.0

    def features(self, rows: Floats) -> Floats:
        if not self._unordered.any():
            return rows - self._centre
        spread = rows[:, self.columns]
        hot = (np.floor(spread * self._width) == self._level) * math.sqrt(0.5)
        return np.where(self._one_hot, hot, spread) - self._centre

    def refit(self, rows: Floats, targets: Floats, settings: Floats) -> Floats:
        """A few steps from `settings` toward the most probable ones."""
        count, width = rows.shape
        gaps = (rows.T[:, :, None] - rows.T[:, None, :]).reshape(width, -1) ** 2
        gaps[self._unordered] = gaps[self._unordered] > 0
        features = self.features(rows)
        trend = self.trend_variance * features @ features.T

        def cost(logs: Floats) -> tuple[float, Floats]:
            weights, (amplitude, noise) = np.exp(-2 * logs[:width]), np.exp(logs[width:])
            shape, slope = _matern((weights @ gaps).reshape(count, count))
            factor = _inverse_factor(amplitude * shape + trend, noise)
            precision = factor.T @ factor
            alpha = precision @ targets
            # Rasmussen and Williams, eq. 5.8 and 5.9, with the priors' terms.
            residual = precision - alpha[:, None] * alpha
            surprise = (logs - self.prior) / self._spread
            gradient = surprise / self._spread
            gradient[:width] += (5 / 6) * amplitude * weights * (gaps @ (residual * slope).ravel())
            gradient[width] += amplitude * np.vdot(residual, shape) / 2
            gradient[width + 1] += noise * residual.trace() / 2
            misfit = (targets @ alpha + surprise @ surprise) / 2
            return float(misfit - np.log(factor.diagonal()).sum()), gradient

        limits = np.column_stack([self.prior - 4 * self._spread, self.prior + 4 * self._spread])
        options = {"maxiter": _FIT_STEPS}
        fit = minimize(cost, settings, jac=True, method="L-BFGS-B", bounds=limits, options=options)
        return np.asarray(fit.x)


class Posterior:
    """The process given some results. Pending rows are believed to score as predicted."""

    def __init__(
        self, kernel: Kernel, settings: Floats, rows: Floats, targets: Floats, pending: Floats
    ) -> None:
        self._kernel = kernel
        self._scales = np.exp(-settings[:-2])[kernel.columns]
        self._amplitude, noise = np.exp(settings[-2:])
        known, count = np.vstack([rows, pending]), len(rows)
        self._features = kernel.features(known)
        self._scaled = self._features * self._scales
        self._norms = (self._scaled**2).sum(axis=1)
        noises = np.where(np.arange(len(known)) < count, noise, _PENDING_NOISE)
        self._factor = _inverse_factor(self._covariance(self._features), noises)
        self._whitened = np.zeros(len(known))
        self._whitened[:count] = self._factor[:count, :count] @ targets
        known[:, -1] = 0.0
        # Predicted and not observed: an observed best is partly noise, or of a short training.
        self._best = self.predict(known)[0].min()

    def _covariance(self, features: Floats) -> Floats:
        scaled = features * self._scales
        squared = (scaled**2).sum(axis=1)[:, None] + self._norms - 2 * scaled @ self._scaled.T
        trend = (self._kernel.trend_variance * features) @ self._features.T
        covariance: Floats = self._amplitude * _matern(np.abs(squared))[0] + trend
        return covariance

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""
        features = self._kernel.features(rows)
        explained = self._covariance(features) @ self._factor.T
        variance = self._amplitude + self._kernel.trend_variance * (features**2).sum(axis=1)
        variance -= np.einsum("ij,ij->i", explained, explained)
        return explained @ self._whitened, np.sqrt(np.maximum(variance, 1e-10))

    def log_improvement(self, rows: Floats, boldness: float) -> Floats:
        """The logarithm of the expected improvement, with the uncertainty widened by `boldness`."""
        mean, deviation = self.predict(rows)
        deviation *= boldness
        z = (self._best - mean) / deviation
        near = np.maximum(z, -6.0)  # beyond this the formula cancels; a line keeps the order
        expected = near * ndtr(near) + np.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
        scores: Floats = np.log(deviation * expected) + 6 * (z - near)
        return scores
