"""`History` reads earlier trainings from a DataFrame or a CSV file."""

from __future__ import annotations

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.direction import SIGNS, Direction
from ctbade_tune.core.goal import Goal
from ctbade_tune.errors import DataError
from ctbade_tune.study.options.earlier.cells import is_blank, number_in
from ctbade_tune.study.options.earlier.trials import EarlierTrial
from ctbade_tune.study.tracking.text import mlflow_key, some_of
from ctbade_tune.text_files import HEADER_WITHIN, delimited, read_text

_PARAMETER_PREFIXES = ("params.", "params_", "")
_METRIC_PREFIXES = ("", "metrics.", "metrics_", "values_", "user_attrs_")
_UNFINISHED = {"running", "waiting", "scheduled", "killed", "fail", "failed", "crashed"}
_UNFINISHED |= {"dropped", "pending", "preempted", "error", "errored", "cancelled", "canceled"}
_TOTAL = re.compile(r"(?i)(grand |sub)?totals?|(?P<may_be_a_value>sum|average|avg|mean|median)")
# These columns tell studies apart. Scores compare only within one study, since another may have
# used other data or another metric.
_STUDY_COLUMNS = ("experiment_id", "tags.ctbade.study")
_RUN_KIND, _PARENT_RUN = "tags.ctbade.attempt", "study"

Row = tuple[str, Sequence[Any]]  # its label, and its cells


@dataclass(frozen=True, eq=False)
class History:
    """A `History` gives `learn_from=` a table of earlier trainings, one in each row.

    Args:
        table: a DataFrame, such as `mlflow.search_runs()` gives, or the path of a CSV file. The
            column of a parameter `lr` is named `lr`, `params.lr` or `params_lr`.
        value: the column of scores. They may be on any scale, since only their order counts.
        direction: "minimize" or "maximize"; by default that of the new study.

    Examples:
        >>> import pandas as pd
        >>> from ctbade_tune import Float, tune
        >>> table = pd.DataFrame({"x": [-4, -2, 0, 2, 4], "accuracy": [0.5, 0.6, 0.7, 0.9, 0.7]})
        >>> earlier = History(table, value="accuracy", direction="maximize")
        >>> train, space = lambda params: abs(params["x"] - 2), {"x": Float(-5, 5)}
        >>> result = tune(train, space, n_trials=1, learn_from=earlier, tracking=False)
        >>> round(result.best_params["x"])
        2
    """

    table: Any
    value: str = "value"
    direction: Direction | None = None

    def __post_init__(self) -> None:
        """Check the arguments without opening the file, so that a study can resume without it."""
        if not (is_frame(self.table) or isinstance(self.table, str | os.PathLike)):
            raise TypeError(
                f"History got a {type(self.table).__name__}; give a DataFrame or the path of a CSV "
                "file. A list of dicts becomes one by pandas.DataFrame(rows)"
            )
        if not isinstance(self.value, str):
            raise TypeError(f"value={self.value!r:.200} must be the name of the column of scores")
        if self.direction is not None:
            check_among("direction", self.direction, SIGNS)


@dataclass(frozen=True, eq=False)
class NamedHistory(History):
    """This is a `History` that messages and the journal refer to by `name`."""

    name: str = ""


def is_frame(given: object) -> bool:
    """Return whether `given` looks like a DataFrame, without importing pandas."""
    return hasattr(given, "itertuples") and hasattr(given, "columns")


def studies_in(
    history: History, name: str, parameters: list[str], goal: Goal
) -> list[list[EarlierTrial]]:
    """Return the table's trials, in one list for each study that it distinguishes."""
    header, rows = _cells(history, parameters)
    score = _column(header, history.value, _METRIC_PREFIXES)
    if score is None:
        metrics_first = sorted(header, key=lambda column: "metrics" not in column)
        raise DataError(
            f"{name} has no column {history.value!r}; name the scores with History(table, "
            f"value=...), among: {some_of(metrics_first)}"
        )
    others = ["" if index == score else column for index, column in enumerate(header)]
    columns = _columns(others, parameters, _PARAMETER_PREFIXES)
    if not columns:
        params_first = sorted(header, key=lambda column: "params" not in column)
        raise DataError(
            f"{name} has no column for any of the parameters {parameters}; rename some of its "
            f"columns: {some_of(params_first)}"
        )
    limited = _columns(header, goal.limits, _METRIC_PREFIXES)
    states = _columns(others, {"state", "status"} - {*parameters}, [""])
    marks = _columns(header, [*_STUDY_COLUMNS, _RUN_KIND], [""])
    sign, studies = SIGNS[history.direction or goal.first], defaultdict(list)
    for label, cells in rows:
        flaw, loss, metrics = None, math.nan, {}
        if len(cells) != len(header):
            flaw, cells = "with more cells than the header", [""] * len(header)
        if _RUN_KIND in marks and cells[marks[_RUN_KIND]] == _PARENT_RUN:
            continue
        try:
            loss = sign * number_in(cells[score])
        except ValueError:
            flaw = f"whose {header[score]!r} is no plain number"
        for column, index in states.items():
            if (state := str(cells[index]).split(".")[-1]).lower() in _UNFINISHED:
                flaw = f"whose {column!r} is {state}"
        if word := _total_label(cells, columns.values()):
            flaw = f"that is a {word!r} row"
        for metric, index in limited.items():
            with suppress(ValueError):
                metrics[metric] = number_in(cells[index])
        params = {parameter: cells[index] for parameter, index in columns.items()}
        of_study = [cells[marks[mark]] for mark in _STUDY_COLUMNS if mark in marks]
        key = tuple("" if is_blank(cell) else str(cell) for cell in of_study)
        studies[key].append(EarlierTrial(label, params, loss, metrics, flaw))
    return list(studies.values())


def _total_label(cells: Sequence[Any], parameters: Iterable[int]) -> str | None:
    """Return the word that marks a row which sums the others up, or None for a trial's row."""
    first = next((index for index, cell in enumerate(cells) if not is_blank(cell)), 0)
    found = _TOTAL.fullmatch(str(cells[first]).rstrip(":"))
    # A parameter's own value may be such a word, as with pooling=avg.
    return found[0] if found and not (found["may_be_a_value"] and first in parameters) else None


def _cells(history: History, parameters: list[str]) -> tuple[list[str], list[Row]]:
    """Return the table's header and rows.

    For a file, the delimiter and the header line are those that match the most expected columns.
    """
    if is_frame(frame := history.table):
        rows = [(f"row {index}", cells) for index, *cells in frame.itertuples(name=None)]
        return list(map(str, frame.columns)), list(rows)
    path = Path(history.table).expanduser()
    try:
        readings = delimited(read_text(path, None)[0], path)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}; give a CSV file") from error

    def likeness(cells: list[str]) -> tuple[int, int]:
        named = len(_columns(cells, parameters, _PARAMETER_PREFIXES))
        return named + (_column(cells, history.value, _METRIC_PREFIXES) is not None), len(cells)

    tops = [(rows, index) for rows in readings for index in range(min(len(rows), HEADER_WITHIN))]
    if not tops:
        raise DataError(f"{path} is empty; give a CSV file with a row for each training")
    lines, index = max(tops, key=lambda top: likeness(top[0][top[1]][1]))
    header = lines[index][1]
    return header, [
        (f"line {number}", _fit_to_width(cells, len(header)))
        for number, cells in lines[index + 1 :]
        if cells != header
    ]


def _fit_to_width(cells: list[str], width: int) -> list[str]:
    """Return the row padded or trimmed to `width`, unless that would lose a value.

    Spreadsheets drop empty cells at the end of a row, or add some.
    """
    return cells if any(cells[width:]) else [*cells, *[""] * width][:width]


def _columns(header: list[str], names: Iterable[str], prefixes: Sequence[str]) -> dict[str, int]:
    found = {name: _column(header, name, prefixes) for name in names}
    return {name: index for name, index in found.items() if index is not None}


def _column(header: list[str], name: str, prefixes: Sequence[str]) -> int | None:
    """Return the index of the column for `name`, under any of the prefixes, or None.

    An exact spelling is preferred, and then case is ignored.
    """
    wanted = [prefix + key for prefix in prefixes for key in (name, mlflow_key(name))]
    for fold in (str, str.casefold):
        folded = [fold(column) for column in header]
        for column in map(fold, wanted):
            if folded.count(column) > 1 and fold is str:
                raise DataError(f"the table has several columns {column!r}; keep one")
            if folded.count(column) == 1:
                return folded.index(column)
    return None
