"""Each kind of hyperparameter maps between the unit interval and its values.

A parameter does not know its name, so its `flaw` method only returns what is wrong with it, or
None. `Space` adds the name and raises the error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Params: TypeAlias = dict[str, Any]

# Beyond this a float64 coordinate cannot tell neighbouring values apart.
_MOST_LEVELS = 2**50


def plain(value: Any) -> Any:
    """Turn NumPy scalars into Python ones and lists into tuples, at any depth."""
    if isinstance(value, np.generic):
        return value.item()
    return tuple(map(plain, value)) if is_sequence(value) else value


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    """Return whether `value` is a sequence other than text, such as an OmegaConf list."""
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def is_number(value: object) -> bool:
    """Return whether `value` is a finite real number; booleans are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


class _Levels:
    """This base class numbers a parameter's values, and gives each level a cell of [0, 1]."""

    @property
    def levels(self) -> int:
        """Return the number of distinct values, or 0 for a continuous parameter."""
        raise NotImplementedError

    def level_at(self, unit: Floats) -> Floats:
        """Return the number of the value at each coordinate from 0 to 1."""
        return np.minimum(np.floor(unit * self.levels), self.levels - 1)

    def centre_of(self, level: Floats) -> Floats:
        """Return the coordinate at the middle of the cell of each numbered value."""
        return (level + 0.5) / self.levels

    def _level(self, unit: float) -> int:
        return int(self.level_at(np.asarray(unit)))

    def _centre(self, level: int) -> float:
        return float(self.centre_of(np.asarray(level, dtype=float)))


def _range_flaw(low: float, high: float, log: bool) -> str | None:
    if not (is_number(low) and is_number(high) and math.isfinite(high - low)):
        return f"low={low!r} and high={high!r} must be finite numbers"
    if low > high:
        return f"low={low!r} is above high={high!r}; swap them"
    if log and low <= 0:
        return f"a log scale needs low above 0, got low={low!r}; raise it or drop log=True"
    return None


@dataclass(frozen=True)
class Float(_Levels):
    """A `Float` is a real parameter from `low` to `high`, both included.

    Args:
        low: the least value.
        high: the greatest value.
        log: whether to search on a log scale, for a parameter whose ratios matter.
        step: restricts the values to `low` plus its multiples. It cannot be combined with `log`.
        when: `{parent: [values]}`. The parameter exists only when the parent has such a value.

    Examples:
        >>> space = {"lr": Float(1e-4, 0.1, log=True), "dropout": Float(0, 0.5, step=0.1)}
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    when: Mapping[str, Any] | None = None

    def flaw(self) -> str | None:
        """Return why this parameter is impossible, or None if it is sound."""
        if flaw := _range_flaw(self.low, self.high, self.log):
            return flaw
        if self.step is None:
            return None
        if not is_number(self.step) or self.step <= 0:
            return f"step={self.step!r} must be a number above 0"
        if self.log:
            return "step and log=True cannot be combined; drop one, or list the values in a Choice"
        if 0 < self.high - self.low < self.step * (1 - 1e-9):
            return f"step={self.step!r} is wider than the range; use a smaller step"
        if self.levels > _MOST_LEVELS:
            return f"step={self.step!r} is too fine for the range; drop it"
        return None

    @property
    def levels(self) -> int:
        if self.low == self.high:
            return 1
        return 0 if self.step is None else int((self.high - self.low) / self.step + 1e-9) + 1

    def decode(self, unit: float) -> float:
        """Return the value at a coordinate from 0 to 1."""
        low, high = float(self.low), float(self.high)
        if self.levels:
            # Decimal arithmetic makes 0.1 plus two steps of 0.1 exactly 0.3.
            step = Decimal(repr(float(self.step or 0)))
            value = float(Decimal(repr(low)) + self._level(unit) * step)
        elif unit in (0, 1):
            value = high if unit else low
        elif self.log:
            value = math.exp(math.log(low) + unit * (math.log(high) - math.log(low)))
        else:
            value = low + unit * (high - low)
        return min(max(value, low), high)

    def encode(self, value: Any) -> float:
        """Return a value's coordinate from 0 to 1, or raise ValueError if it has none."""
        if not is_number(value) or not self.low <= value <= self.high:
            raise ValueError(f"{value!r} is not a number from {self.low} to {self.high}")
        if self.levels:
            steps = (value - self.low) / (self.step or 1)
            if abs(steps - round(steps)) > 1e-6:
                raise ValueError(f"{value!r} is not {self.low} plus a multiple of {self.step}")
            return self._centre(round(steps))
        scale = math.log if self.log else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))

    def describe(self) -> dict[str, Any]:
        """Return the settings in the form in which the journal stores them."""
        step = None if self.step is None else float(self.step)
        return {"low": float(self.low), "high": float(self.high), "log": self.log, "step": step}


@dataclass(frozen=True)
class Int(_Levels):
    """An `Int` is an integer parameter from `low` to `high`, both included.

    Args:
        low: the least value.
        high: the greatest value.
        log: whether to search on a log scale, for a parameter whose ratios matter.
        step: restricts the values to `low` plus its multiples. It cannot be combined with `log`.
        when: the condition under which the parameter exists, as for `Float`.
    """

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    step: int = 1
    when: Mapping[str, Any] | None = None

    def flaw(self) -> str | None:
        """Return why this parameter is impossible, or None if it is sound."""
        if not (is_whole(self.low) and is_whole(self.high)):
            return f"low={self.low!r} and high={self.high!r} must be integers; or use Float"
        if flaw := _range_flaw(self.low, self.high, self.log):
            return flaw
        if not is_whole(self.step) or self.step < 1:
            return f"step={self.step!r} must be an integer of at least 1"
        if self.log and self.step != 1:
            return "step and log=True cannot be combined; drop one, or list the values in a Choice"
        if 0 < self.high - self.low < self.step:
            return f"step={self.step!r} is wider than the range; use a smaller step"
        if self.levels > _MOST_LEVELS:
            return f"{self.low} to {self.high} is too many integers; use a step, or Float"
        return None

    @property
    def levels(self) -> int:
        return int((self.high - self.low) // self.step + 1)

    @property
    def _log_width(self) -> float:
        # The range extends half a unit beyond each end, so that the end values get whole cells.
        return math.log((self.high + 0.5) / (self.low - 0.5))

    def level_at(self, unit: Floats) -> Floats:
        """Return the number of the value at each coordinate from 0 to 1."""
        if not self.log:
            return super().level_at(unit)
        value = np.rint((self.low - 0.5) * np.exp(unit * self._log_width))
        return np.asarray(np.minimum(np.maximum(value - self.low, 0), self.levels - 1))

    def centre_of(self, level: Floats) -> Floats:
        """Return the coordinate at the middle of the cell of each numbered value."""
        if not self.log:
            return super().centre_of(level)
        return np.asarray(np.log((self.low + level) / (self.low - 0.5)) / self._log_width)

    def decode(self, unit: float) -> int:
        """Return the value at a coordinate from 0 to 1."""
        return int(self.low + self._level(unit) * self.step)

    def encode(self, value: Any) -> float:
        """Return a value's coordinate from 0 to 1, or raise ValueError if it has none."""
        inside = is_number(value) and self.low <= value <= self.high
        if not inside or (value - self.low) % self.step:
            steps = f" in steps of {self.step}" if self.step > 1 else ""
            raise ValueError(f"{value!r} is not an integer from {self.low} to {self.high}{steps}")
        return self._centre((value - self.low) // self.step)

    def describe(self) -> dict[str, Any]:
        """Return the settings in the form in which the journal stores them."""
        low, high, step = int(self.low), int(self.high), int(self.step)
        return {"low": low, "high": high, "log": self.log, "step": step}


def _storable(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_storable, value))
    return value is None or type(value) in (bool, int, float, str)


@dataclass(frozen=True)
class Choice(_Levels):
    """A `Choice` is a categorical parameter that takes one of `values`.

    Args:
        values: None, booleans, numbers, text, or tuples of them.
        ordered: whether neighbouring values behave alike, so that the search may learn a trend
            along the list.
        when: the condition under which the parameter exists, as for `Float`.
    """

    values: Sequence[Any]
    _: KW_ONLY
    ordered: bool = False
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if is_sequence(self.values) or isinstance(self.values, np.ndarray):
            object.__setattr__(self, "values", plain(list(self.values)))

    def flaw(self) -> str | None:
        """Return why this parameter is impossible, or None if it is sound."""
        if not isinstance(self.values, tuple):
            return f"the values must be a list, got {self.values!r}"
        if not self.values:
            return "the list of values is empty; give at least one"
        seen = set()
        for value in self.values:
            if not _storable(value):
                return (
                    f"{value!r} cannot be stored; use None, booleans, numbers, text or tuples of "
                    "them, and look objects up by name in the training function"
                )
            if repr(value) in seen:
                return f"{value!r} is listed twice; remove one"
            seen.add(repr(value))
        return None

    @property
    def levels(self) -> int:
        return len(self.values)

    def decode(self, unit: float) -> Any:
        """Return the value at a coordinate from 0 to 1."""
        return self.values[self._level(unit)]

    def encode(self, value: Any) -> float:
        """Return a value's coordinate from 0 to 1, or raise ValueError if it has none."""
        value = plain(value)
        # Match by repr first, since True, 1 and 1.0 are equal and may all be listed.
        spellings = [repr(listed) for listed in self.values]
        if repr(value) in spellings:
            return self._centre(spellings.index(repr(value)))
        if value in self.values:
            return self._centre(self.values.index(value))
        raise ValueError(f"{value!r} is not one of {list(self.values)}")

    def describe(self) -> dict[str, Any]:
        """Return the settings in the form in which the journal stores them."""
        return {"values": list(self.values), "ordered": self.ordered}


Parameter: TypeAlias = Float | Int | Choice
