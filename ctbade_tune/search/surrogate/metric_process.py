"""Gaussian processes of one layer predict a configuration's costs and limited metrics."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints
from ctbade_tune.search.surrogate.curves import OneLayer
from ctbade_tune.search.surrogate.gaussian_process import REFIT_EVERY, Kernel, Posterior
from ctbade_tune.search.surrogate.scales import LARGEST, Scale, bounded, extent, scales_for

_SLOPE_VARIANCE = 4.0
_LEAST_NOISE = 1e-4


class _MetricKernel(Kernel):
    def terms(self, rows: Floats, features: Floats) -> Floats:
        """Return only slopes, since a size or a time is nearly linear in a few parameters."""
        return math.sqrt(_SLOPE_VARIANCE) * features


class _Layer(OneLayer):
    """This holds measurements that were mapped to a scale and then standardised."""

    def __init__(self, values: Floats, scale: Scale) -> None:
        levels = scale(values)
        self.scale, self.centre = scale, float(levels.sum()) / len(levels)
        levels -= self.centre
        spread = math.sqrt(levels @ levels / len(levels))
        self.spread = spread if spread > 1e-12 else 1e-3
        super().__init__(levels / self.spread)


class MetricProcess:
    """This process models one metric, on the scale that fits the metric best.

    `values` has a measurement or NaN for each of the `rows`, and at least one must be known. A
    `fit` is the index of a scale, followed by the kernel's settings.
    """

    def __init__(
        self, kernel: Kernel, rows: Floats, values: Floats, fit: list[float] | None, refit: bool
    ) -> None:
        known = ~np.isnan(values)
        rows, values = rows[known], bounded(values[known])
        self.high = extent(values)[1]
        which, settings = (int(fit[0]), np.array(fit[1:])) if fit else (0, kernel.prior)
        scales = scales_for(values)
        if refit:
            layers = [_Layer(values, scale) for scale in scales]
            misfits = kernel.misfits(
                rows, np.hstack([layer.surprises for layer in layers]), settings
            )
            misfits += [
                (math.log(layer.spread) - layer.scale.log_slopes(values)).sum() for layer in layers
            ]
            which = int(misfits.argmin())
            settings = kernel.refit(rows, layers[which], settings).round(3)
        self.fit = [which, *settings.tolist()]
        self._layer = _Layer(values, scales[which])
        self._posterior = Posterior(kernel, settings, rows, self._layer, rows[:0])

    def level(self, values: Floats) -> Floats:
        """Return the values on the scale of the predictions."""
        layer = self._layer
        return (layer.scale(values.clip(-LARGEST, LARGEST)) - layer.centre) / layer.spread

    def levels_of(self, rows: Floats, values: Floats) -> Floats:
        """Return the values on the scale of the predictions, with a prediction for each NaN."""
        levels, unknown = self.level(values), np.isnan(values)
        if unknown.any():
            levels[unknown] = self.predict(rows[unknown])[0]
        return levels

    def predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation, on the process's own scale."""
        return self._posterior.predict(rows)

    def log_chance_within(self, rows: Floats, least: float | None, most: float | None) -> Floats:
        """Return the log probability that each row's measurement lies between these ends."""
        mean, deviation = self.predict(rows)
        deviation = np.sqrt(deviation**2 + self._posterior.noise + _LEAST_NOISE)  # with the noise
        chances = np.zeros(len(rows))
        for end, side in ((least, -1), (most, 1)):
            if end is not None:
                chances += log_ndtr(side * (self.level(np.array(end)) - mean) / deviation)
        return chances


class MetricProcesses:
    """This builds a process for each cost, and then one for each limited metric.

    Their fits are stored in the proposals' notes, so that a resumed study need not repeat them.
    """

    def __init__(self, space: Space, hints: Hints) -> None:
        self._kernel = _MetricKernel(space)
        self._fits: list[list[float] | None] = [None] * (hints.costs + len(hints.limits))
        self._fitted_at = 0

    def take_fits(self, notes: Mapping[str, Any]) -> None:
        """Adopt the fits in `notes`, unless they are older or for other limits or another space."""
        fits, at = notes.get("gauges", []), notes.get("gauged_at", 0)
        suit = all(len(fit) == len(self._kernel.prior) + 1 for fit in fits if fit)
        if at > self._fitted_at and len(fits) == len(self._fits) and suit:
            self._fits, self._fitted_at = fits, at

    def of(self, rows: Floats, measured: Floats, refit: bool = False) -> list[MetricProcess | None]:
        """Return a process for each column of `measured`, or None for a column that is all NaN."""
        return [
            None
            if np.isnan(values).all()
            else MetricProcess(self._kernel, rows, values, fit, refit)
            for values, fit in zip(measured.T, self._fits, strict=False)
        ]

    def unfitted(self, rows: Floats, values: Floats) -> MetricProcess:
        """Return a process with default settings, for a quantity that is no cost or limit."""
        return MetricProcess(self._kernel, rows, values, None, False)

    def refitted(
        self, rows: Floats, measured: Floats, told: int, notes: dict[str, Any]
    ) -> list[MetricProcess | None]:
        """Return the processes, refitted if that is due. New fits are recorded in `notes`."""
        processes = self.of(rows, measured, due := told >= self._fitted_at + REFIT_EVERY)
        if due:
            notes.update(gauged_at=told, gauges=[process and process.fit for process in processes])
        return processes
