"""This module finds outliers among measurements of any size and sign, and scales to model them."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats, Mask

LARGEST = 1e60  # sizes are kept between its inverse and this, so no ratio or square overflows
WIDEST_RATIO = 1e4  # a value that much smaller than others is as good as 0
_JUMP, _ROUNDING = 50, 1e-12


class Scale(NamedTuple):
    """A scale maps a value to log(1 + (value - origin) / unit), mirrored if `unit` is negative.

    It continues as a straight line on the other side of `origin`. A large `unit` makes it linear.
    """

    origin: float
    unit: float

    def __call__(self, values: Floats) -> Floats:
        gaps = (values - self.origin) / self.unit
        return np.asarray(
            (np.log1p(np.maximum(gaps, 0)) + np.minimum(gaps, 0)) * np.sign(self.unit)
        )

    def log_slopes(self, values: Floats) -> Floats:
        """Return the logarithm of the scale's derivative at each value."""
        return np.asarray(-np.log(abs(self.unit) + np.abs(values - self.origin)))


def sound(values: Floats) -> Mask:
    """Return a mask of the values that are finite and have not diverged.

    A value has diverged if it lies beyond a wide jump in the worse half of the sorted values.
    """
    gaps = values / 2 - values.min(initial=sys.float_info.max) / 2
    behind = np.sort(gaps[(gaps > _ROUNDING) & (gaps < np.inf)])
    behind = behind[max(len(behind) - 1, 0) // 2 :]
    jumps = behind[1:][behind[1:] / _JUMP > behind[:-1]]
    return np.asarray(gaps < jumps.min(initial=np.inf))


def extent(values: Floats) -> tuple[float, float]:
    """Return the minimum and maximum of the values, ignoring NaN and diverged ones."""
    values = bounded(values[~np.isnan(values)])
    return float(values.min()), float(values[sound(values)].max())


def _usual_gap(gaps: Floats) -> float:
    """Return the gaps' upper quartile, not the median, as a search crowds its trials at one end."""
    gaps = np.sort(gaps[(gaps > 0) & sound(gaps)])
    return float(gaps[(len(gaps) - 1) * 3 // 4])


def scales_for(values: Floats) -> list[Scale]:
    """Return four candidate scales: logarithmic, linear, and with the top or bottom compressed.

    Where a logarithm does not suit the values, another of the scales takes its place.
    """
    low, high = float(values.min()), float(values.max())
    plain = Scale(low, 1e3 * (high - low or abs(low) or 1.0))
    if low == high:
        return [plain] * 4
    upper, lower = Scale(low, _usual_gap(values - low)), Scale(high, -_usual_gap(high - values))
    nearest, gap = upper if low > 0 else lower  # the end that is nearest to 0
    if low * high <= 0 or nearest / gap < 1 / WIDEST_RATIO:
        return [upper, plain, upper, lower]
    # The logarithm starts well short of that end, since a limit may lie there.
    return [Scale(nearest / 100, nearest / 100), plain, upper, lower]


def bounded(values: Floats) -> Floats:
    """Return the values within a safe range. Infinity becomes the most extreme finite value."""
    finite = values[np.isfinite(values)].clip(-LARGEST, LARGEST)
    values = values.clip(finite.min(), finite.max()) if len(finite) else values.clip(-1, 1)
    return np.where(np.abs(values) < 1 / LARGEST, 0.0, values)
