"""This module turns a Weights & Biases distribution into a parameter.

The search learns where to sample, so only the distribution's range and scale are used.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from itertools import pairwise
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
_NAMES = ["constant", "categorical", "categorical_w_probabilities", "int_uniform", *_SHAPES]
_NAMES += [f"q_{name}" for name in _SHAPES if not name.startswith("inv")]
KEYS = ("distribution", "value", "values", "probabilities", *_ENDS, "q", *_NORMAL_KEYS, "a", "b")


def storable(value: Any) -> Any:
    """Return the value in a form that a study can store. One that holds a dict becomes JSON."""

    def has_dict(item: Any) -> bool:
        return isinstance(item, dict) or (isinstance(item, list) and any(map(has_dict, item)))

    return json.dumps(value) if has_dict(value) else plain(value)


def parameter_of(entry: Entry, keys: dict[str, Entry], notes: list[str]) -> tuple[Parameter, bool]:
    """Return the parameter that an entry describes, and whether version 0.2 read it otherwise.

    The keys that were used are removed from `keys`, and warnings for the user are added to `notes`.
    """
    name = keys.pop("distribution").one_of(_NAMES) if "distribution" in keys else _implied(keys)

    def take(key: str) -> Entry:
        if key not in keys:
            reason = "" if name == "uniform" else f", as {name} does"
            raise entry.error(f"it needs `{key}`{reason}")
        return keys.pop(key)

    if name == "constant":
        _note_booleans([value := take("value")], notes)
        return Choice([storable(value.value)]), False
    if name.startswith("categorical"):
        return _categorical(take("values").items(), keys.get("probabilities"), notes)
    if name == "int_uniform":
        ends = [take(key).number for key in _ENDS]
        low, high = (int(end) if end % 1 == 0 else end for end in ends)
        return Int(low, high), False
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
        return whole_range, False
    step = take("q").number if "q" in keys else 1
    if step <= 0 or round(high / step) == round(low / step) == 0 != high:
        raise entry.error(f"q is {step}, and must be above 0 and within the range; set `q`")
    steps = first, last = round(low / step), round(high / step)
    if names == _ENDS:  # W&B rounds to the nearest multiple, which may lie outside the range.
        first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    if first > last:
        raise entry.error(f"no multiple of q={step} lies between {low:g} and {high:g}; change `q`")
    return _multiples(whole_range, step, first, last), (first, last) != steps


def _categorical(
    items: list[Entry], weights: Entry | None, notes: list[str]
) -> tuple[Parameter, bool]:
    """Return a choice of the items that can be drawn, and whether version 0.2 read another."""
    _check_commas(items, notes)
    # YAML takes no, yes, on and off for booleans. Among other texts they are texts.
    has_text = any(isinstance(item.value, str) for item in items)
    values = [i.text if has_text and i.is_yes_or_no else storable(i.value) for i in items]
    if not has_text:
        _note_booleans(items, notes)
    chances = [item.number for item in weights.items()] if weights else [1] * len(values)
    if weights and (len(chances) != len(values) or max(chances) <= 0 or min(chances) < 0):
        raise weights.error(f"it needs {len(values)} numbers of at least 0, and one above it")
    kept = [value for value, chance in zip(values, chances, strict=True) if chance]
    return _choice(kept), len(kept) < len(values) or (
        has_text and any(i.is_yes_or_no for i in items)
    )


def _note_booleans(items: list[Entry], notes: list[str]) -> None:
    for item in [item for item in items if item.is_yes_or_no][:1]:
        cure = f"for the text, write '{item.text}'"
        notes.append(f"{item.name}: {item.text} is passed as {item.value}; {cure}")


def _check_commas(items: list[Entry], notes: list[str]) -> None:
    """Refuse or note a list that seems to have decimal commas, or to lack its commas."""
    joined = [pair for pair in pairwise(items) if pair[0].touches(pair[1])]
    for left, right in joined:
        if re.fullmatch(r"[-+]?\d+,\d\S*", number := f"{left.text},{right.text}"):
            cure = f"for one number, write {number.replace(',', '.')}"
            if re.match(r"0\d", right.text):
                raise left.error(f"{number} is read as two values; {cure}")
            if len(joined) < len(items) - 1:
                notes.append(f"{left.name}: {number} is read as two values; {cure}")
                break
    if len(items) == 1 and re.fullmatch(r"([-+.\de]*\d +)+[-+.\de]*\d", items[0].bare_text):
        notes.append(f"{items[0].name}: {items[0].text!r} is one text; part its values by commas")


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


def _multiples(span: Float, step: float, first: int, last: int) -> Parameter:
    """Return a parameter over the multiples of `step`, from `first` to `last` times it."""

    def multiple(value: float) -> Any:
        nearest = min(max(round(value / step), first), last) * step
        return nearest if is_whole(step) else float(f"{nearest:.12g}")

    low, high = multiple(span.low), multiple(span.high)
    if not span.log:
        return Int(low, high, step=int(step)) if is_whole(step) else Float(low, high, step=step)
    if is_whole(step) and step == 1 and low > 0:
        return Int(low, high, log=True)
    return _choice(list(map(multiple, np.geomspace(span.low, span.high, _MOST_MULTIPLES).tolist())))
