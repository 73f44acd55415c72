"""This module turns a Weights & Biases distribution into a parameter.

The search learns where to sample, so only the distribution's range and scale are used.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betaincinv

from ctbade_tune.core.parameters import Choice, Float, Int, Parameter, is_number, is_whole, plain
from ctbade_tune.scripts.located import Entry

_DEVIATIONS, _TAIL = 3, 0.001  # where a normal and a beta distribution are cut off
_MOST_MULTIPLES = 64

_Range = Callable[[float, float], tuple[float, float]]
_ENDS, _NORMAL_KEYS = ("min", "max"), ("mu", "sigma")
_DEFAULTS = {"mu": 0, "sigma": 1, "a": 1, "b": 1}


def _normal_range(mu: float, sigma: float) -> tuple[float, float]:
    return mu - _DEVIATIONS * sigma, mu + _DEVIATIONS * sigma


def _exp(low: float, high: float) -> tuple[float, float]:
    return math.exp(low), math.exp(high)


# Each distribution has two keys, a function from their values to a range, and a log-scale flag.
_SHAPES: dict[str, tuple[tuple[str, str], _Range, bool]] = {
    "uniform": (_ENDS, lambda low, high: (low, high), False),
    "log_uniform_values": (_ENDS, lambda low, high: (low, high), True),
    "inv_log_uniform_values": (_ENDS, lambda low, high: (low, high), True),
    "log_uniform": (_ENDS, _exp, True),
    "inv_log_uniform": (_ENDS, lambda low, high: _exp(-high, -low), True),
    "normal": (_NORMAL_KEYS, _normal_range, False),
    "log_normal": (_NORMAL_KEYS, lambda mu, sigma: _exp(*_normal_range(mu, sigma)), True),
    "beta": (("a", "b"), lambda a, b: tuple(betaincinv(a, b, [_TAIL, 1 - _TAIL])), False),
}
_NAMES = ["constant", "categorical", "int_uniform", *_SHAPES]
_NAMES += [f"q_{name}" for name in _SHAPES if not name.startswith("inv")]
KEYS = ("distribution", "value", "values", "probabilities", *_ENDS, "q", *_NORMAL_KEYS, "a", "b")


def storable(value: Any) -> Any:
    """Return the value in a form that a study can store. One that holds a dict becomes JSON."""

    def has_dict(item: Any) -> bool:
        return isinstance(item, dict) or (isinstance(item, list) and any(map(has_dict, item)))

    return json.dumps(value) if has_dict(value) else plain(value)


def parameter_of(entry: Entry, keys: dict[str, Entry], notes: list[str]) -> Parameter:
    """Return the parameter that a sweep file's entry describes.

    The keys that were used are removed from `keys`, and warnings for the user are added to `notes`.
    """
    name = keys.pop("distribution").one_of(_NAMES) if "distribution" in keys else _implied(keys)

    def take(key: str) -> Entry:
        if key not in keys:
            reason = "" if name == "uniform" else f", as {name} does"
            raise entry.error(f"it needs `{key}`{reason}")
        return keys.pop(key)

    if name == "constant":
        return Choice([storable(take("value").value)])
    if name == "categorical":
        return _choice([storable(item.value) for item in take("values").items()])
    if name == "int_uniform":
        ends = [take(key).number for key in _ENDS]
        low, high = (int(end) if end % 1 == 0 else end for end in ends)
        return Int(low, high)
    names, to_range, log = _SHAPES[name.removeprefix("q_")]
    given = [_DEFAULTS[k] if k in _DEFAULTS and k not in keys else take(k).number for k in names]
    try:
        low, high = (float(f"{end:.12g}") for end in to_range(*given))
    except OverflowError:
        raise entry.error(f"{name} takes exponents; for the values, use {name}_values") from None
    if name.endswith("log_uniform") and min(given) > 0 and max(given) <= 1:
        raise entry.error(
            f"{name} takes exponents, so its values would run from {low:.4g} to {high:.4g}; for "
            f"{given[0]} to {given[1]}, use {name}_values"
        )
    if names != _ENDS or name.endswith("log_uniform"):
        notes.append(f"{entry.name} ({name}) is searched from {low:.4g} to {high:.4g}")
    whole_range = Float(low, high, log=log)
    if not name.startswith("q_") or whole_range.flaw():
        return whole_range
    step = take("q").number if "q" in keys else 1
    if step <= 0 or round(high / step) == round(low / step) == 0 != high:
        raise entry.error(f"q is {step}, and must be above 0 and within the range; set `q`")
    return _multiples(whole_range, step)


def _implied(keys: dict[str, Entry]) -> str:
    """Return the distribution that the keys imply when none is named."""
    if "values" in keys or "value" in keys:
        return "categorical" if "values" in keys else "constant"
    whole = all(key in keys and is_whole(keys[key].number) for key in _ENDS)
    return "int_uniform" if whole else "uniform"


def _choice(values: list[Any]) -> Choice:
    """Return a choice of the distinct values, which is sorted and ordered if all are numbers."""
    values = list({repr(value): value for value in values}.values())
    in_order = all(map(is_number, values))
    return Choice(sorted(values) if in_order else values, ordered=in_order)


def _multiples(span: Float, step: float) -> Parameter:
    """Return a parameter over the multiples of `step` in `span`, for a `q_` distribution."""

    def multiple(value: float) -> Any:
        nearest = round(value / step) * step
        return nearest if is_whole(step) else float(f"{nearest:.12g}")

    low, high = multiple(span.low), multiple(span.high)
    if not span.log:
        return Int(low, high, step=int(step)) if is_whole(step) else Float(low, high, step=step)
    if is_whole(step) and step == 1 and low > 0:
        return Int(low, high, log=True)
    return _choice(list(map(multiple, np.geomspace(span.low, span.high, _MOST_MULTIPLES).tolist())))
