"""The `limits=` option gives lower and upper bounds for logged metrics and objectives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ctbade_tune.core.parameters import is_sequence
from ctbade_tune.terminal import printable

Limits: TypeAlias = Mapping[str, tuple[float | None, float | None]]


def read_limits(given: Any) -> Limits:
    """Check the user's `limits=` and return it with None for each open end.

    A limit that is open at both ends is left out.
    """
    if not isinstance(given, Mapping):
        raise TypeError(f"limits is {given!r:.200}; give a dict such as {{'size_mb': (None, 5.0)}}")
    limits = {}
    for name, ends in given.items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"limits needs the names of metrics as its keys, got {name!r}")
        about = f"limits[{name!r}] is {ends!r:.200}"
        pair = ends.tolist() if isinstance(ends, np.ndarray) else ends
        if not (is_sequence(pair) and len(pair) == 2 and all(map(_is_end, pair))):
            raise ValueError(f"{about}; give (least, most) as numbers, with None for an open end")
        least = -math.inf if pair[0] is None else float(pair[0])
        most = math.inf if pair[1] is None else float(pair[1])
        if least > most or least == math.inf or most == -math.inf:
            raise ValueError(f"{about}, which nothing meets; give (least, most) in that order")
        if (least, most) != (-math.inf, math.inf):
            limits[name] = (
                least if least > -math.inf else None,
                most if most < math.inf else None,
            )
    return limits


def _is_end(end: object) -> bool:
    return end is None or (isinstance(end, Real) and not isinstance(end, bool) and end == end)


def excess(limits: Limits, metrics: Mapping[str, float]) -> float:
    """Return how far the metrics are beyond the limits, or 0 if they are within them.

    Each distance is taken as a fraction of its limit, and the fractions are summed. A metric that
    is absent or NaN is infinitely far.
    """
    total = 0.0
    for name, (least, most) in limits.items():
        value = metrics.get(name, math.nan)
        if math.isnan(value):
            return math.inf
        if least is not None and value < least and not _rounds_to(least, value):
            total += (least - value) / (abs(least) or 1.0)
        if most is not None and value > most and not _rounds_to(most, value):
            total += (value - most) / (abs(most) or 1.0)
    return total


def _rounds_to(limit: float, value: float) -> bool:
    """Return whether `value` is just `limit` rounded to float32, and so meets it.

    Torch's metrics are float32, in which 45 / 50 is just under 0.9.
    """
    with np.errstate(over="ignore"):
        return math.isfinite(value) and value % 1 != 0 and float(np.float32(limit)) == value


def beyond(limits: Limits, metrics: Mapping[str, float]) -> list[str]:
    """Return the names of the metrics that are present and miss their limits."""
    return [name for name in limits if name in metrics and excess({name: limits[name]}, metrics)]


def describe_limits(limits: Limits) -> str:
    return ", ".join(f"{printable(name)} {_range(*ends)}" for name, ends in limits.items())


def describe_misses(limits: Limits, metrics: Mapping[str, float]) -> str:
    """Return text that shows each value that misses its limit, beside that limit."""
    return ", ".join(
        f"{printable(name)} {metrics[name]:.6g} ({_range(*limits[name])})"
        for name in beyond(limits, metrics)
    )


def _range(least: float | None, most: float | None) -> str:
    if least is None:
        return f"at most {most:.10g}"
    return f"at least {least:.10g}" if most is None else f"from {least:.10g} to {most:.10g}"
