"""Measurements of any size and sign: which are sound, and the scales to model them on."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats, Mask

LARGEST = 1e60  # and its inverse the smallest, so that no ratio or square overflows
WIDEST_RATIO = 1e4  # a value that much smaller than others is as good as 0
_JUMP, _ROUNDING = 50, 1e-12


class Scale(NamedTuple):
    """log(1 + distance from `origin` / `unit`), mirrored if `unit` is negative.

    It goes on as a straight line on the other side of `origin`, and is one for a large `unit`.
    """

    origin: float
    unit: float

    def __call__(self, values: Floats) -> Floats:
        gaps = (values - self.origin) / self.unit
        return np.asarray(
            (np.log1p(np.maximum(gaps, 0)) + np.minimum(gaps, 0)) * np.sign(self.unit)
        )

    def log_slopes(self, values: Floats) -> Floats:
        return np.asarray(-np.log(abs(self.unit) + np.abs(values - self.origin)))


def sound(values: Floats) -> Mask:
    """All but the infinite, and those that have diverged: beyond a wide jump in the worse half."""
    gaps = values / 2 - values.min(initial=sys.float_info.max) / 2
    behind = np.sort(gaps[(gaps > _ROUNDING) & (gaps < np.inf)])
    behind = behind[max(len(behind) - 1, 0) // 2 :]
    jumps = behind[1:][behind[1:] / _JUMP > behind[:-1]]
    return np.asarray(gaps < jumps.min(initial=np.inf))


def extent(values: Floats) -> tuple[float, float]:
    """The least and the most of those that are known and sound."""
    values = bounded(values[~np.isnan(values)])
    return float(values.min()), float(values[sound(values)].max())


def _usual_gap(gaps: Floats) -> float:
    """The upper quartile, since a search crowds its trials at one end."""
    gaps = np.sort(gaps[(gaps > 0) & sound(gaps)])
    return float(gaps[(len(gaps) - 1) * 3 // 4])


def scales_for(values: Floats) -> list[Scale]:
    """The logarithm; the values as they are; and with either end compressed."""
    low, high = float(values.min()), float(values.max())
    plain = Scale(low, 1e3 * (high - low or abs(low) or 1.0))
    if low == high:
        return [plain] * 4
    upper, lower = Scale(low, _usual_gap(values - low)), Scale(high, -_usual_gap(high - values))
    nearest, gap = upper if low > 0 else lower  # to 0
    if low * high <= 0 or nearest / gap < 1 / WIDEST_RATIO:
        return [upper, plain, upper, lower]
    # From well short of that value, since a limit may lie there.
    return [Scale(nearest / 100, nearest / 100), plain, upper, lower]


def bounded(values: Floats) -> Floats:
    """An infinite measurement counts as the most extreme of the others."""
    finite = values[np.isfinite(values)].clip(-LARGEST, LARGEST)
    values = values.clip(finite.min(), finite.max()) if len(finite) else values.clip(-1, 1)
    return np.where(np.abs(values) < 1 / LARGEST, 0.0, values)
