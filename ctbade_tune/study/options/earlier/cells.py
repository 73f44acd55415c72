"""These functions convert an earlier trial's value to a coordinate in the current space.

The value may be text, as it is in tables and in MLflow.
"""

from __future__ import annotations

import ast
import math
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Choice, Float, Int, Parameter, is_number, plain

OTHER_CHOICE = -1.0  # stands for a value that is none of the current choices
# How far outside its range a value may lie, as a fraction of the range, before it is clipped.
_REACH = 0.5
_BLANKS = {"", "nan", "<na>", "na", "n/a", "#n/a", "nat", "none", "null"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_POINTED_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_LONGEST_LITERAL = 1000


def is_blank(cell: Any) -> bool:
    return str(cell).strip().lower() in _BLANKS


def number_in(cell: Any) -> float:
    """Return the number in a cell, or NaN for a blank.

    Raise ValueError for other text, and for a number such as 1,024, whose comma has two meanings.
    """
    if isinstance(cell, Real):
        return float(cell)
    if is_blank(cell):
        return math.nan
    text = str(cell).strip().removeprefix("'").replace("\N{MINUS SIGN}", "-")
    if _DECIMAL_COMMA.fullmatch(text) and not _THOUSANDS.fullmatch(text):
        text = text.replace(",", ".")
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def coordinate(parameter: Parameter, cell: Any) -> float:
    """Return the cell's coordinate on the parameter's unit interval, or NaN for a blank.

    Raise ValueError if the parameter needs a number and the cell holds none.
    """
    cell = _without_thousands_points(parameter, cell)
    if isinstance(parameter, Choice):
        return _choice_coordinate(parameter, cell)
    value = number_in(cell)
    if math.isnan(value):
        return value
    if parameter.low == parameter.high:
        return 0.5
    low, high = float(parameter.low), float(parameter.high)
    if parameter.step:  # each value owns a cell
        high = low + (parameter.levels - 1) * parameter.step if isinstance(parameter, Int) else high
        low, high = low - parameter.step / 2, high + parameter.step / 2
    if parameter.log:
        low, high, value = math.log(low), math.log(high), math.log(max(value, 1e-300))
    return min(max((value - low) / (high - low), -_REACH), 1 + _REACH)


def _without_thousands_points(parameter: Parameter, cell: Any) -> Any:
    """Return 1024 for a cell such as 1.024, if only that reading is a value of the parameter."""
    if isinstance(parameter, Float) or not _POINTED_THOUSANDS.fullmatch(text := str(cell).strip()):
        return cell
    for reading in text, text.replace(".", ""):
        with suppress(ValueError):
            parameter.encode(value := float(reading))
            return value
    # Outside the range, too, an integer has no fraction.
    is_fraction = isinstance(parameter, Int) and not text.endswith(".000")
    return text.replace(".", "") if is_fraction else cell


def _choice_coordinate(choice: Choice, cell: Any) -> float:
    if is_blank(cell) and not isinstance(cell, str):
        cell = ""  # pandas has NaN for None
    for value in _interpretations(cell):
        with suppress(ValueError):
            return choice.encode(value)
    spellings = [str(value).strip().casefold() for value in choice.values]
    if spellings.count(spelling := str(cell).strip().casefold() or "none") == 1:
        return choice.encode(choice.values[spellings.index(spelling)])
    if is_blank(cell):
        return math.nan
    if not all(map(is_number, choice.values)):
        return OTHER_CHOICE
    values, value = np.array(choice.values, float), number_in(cell)
    centres, order = (np.arange(len(values)) + 0.5) / len(values), values.argsort()
    # The value may have been rounded to float32.
    if (same := np.isclose(values, value, rtol=1e-6, atol=0)).any():
        return float(centres[same][0])
    if not choice.ordered:
        return OTHER_CHOICE
    scale = np.log if min(*values, value) > 0 else np.asarray
    first, last = np.round(centres[order[[0, -1]]])
    return float(np.interp(scale(value), scale(values[order]), centres[order], first, last))


def _interpretations(cell: Any) -> list[Any]:
    """Return the values that a cell may stand for: itself, and the literal that it spells."""
    interpretations = [plain(cell.tolist() if isinstance(cell, np.ndarray) else cell)]
    if isinstance(cell, str) and len(cell) < _LONGEST_LITERAL and cell[:1] in "([":
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            interpretations.append(plain(ast.literal_eval(cell)))
    elif isinstance(cell, str):
        with suppress(ValueError):
            interpretations.append(number_in(cell))
    return interpretations
