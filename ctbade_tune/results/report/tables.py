"""This module lays out a study's trials as a DataFrame and as text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.limits import beyond
from ctbade_tune.core.parameters import is_number
from ctbade_tune.core.records import SEARCH_FIGURES, TrialRecord
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.terminal import printable

if TYPE_CHECKING:
    from pandas import DataFrame

_FIELDS = ("number", "state", "value", "epochs", "duration", "error")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def trials_frame(study: StudyRecord) -> DataFrame:
    from pandas import DataFrame

    front = {trial.number for trial in study.pareto_trials}
    rows = [
        {
            **{name: getattr(trial, name) for name in _FIELDS},
            **{f"params.{name}": value for name, value in trial.params.items()},
            **{f"metrics.{name}": value for name, value in trial.metrics.items()},
            **trial.search,
            "within_limits": study.meets_limits(trial),
            "on_front": trial.number in front,
        }
        for trial in study.trials
    ]
    params = [f"params.{name}" for name in _parameter_names(study)]
    metrics = [f"metrics.{name}" for name in _metric_names(study)]
    marks = ["on_front"] if study.goal.objectives else []
    if study.limits:
        marks.append("within_limits")
    columns = [*_FIELDS[:3], *marks, *params, *metrics, *_FIELDS[3:], *SEARCH_FIGURES]
    return DataFrame(rows, columns=columns)


def _parameter_names(study: StudyRecord) -> list[str]:
    """Return the space's names, and then those that it had before a change."""
    earlier = (name for trial in study.trials for name in trial.params) if study.changes else ()
    return list(dict.fromkeys([*study.space, *earlier]))


def confirmed_rows(study: StudyRecord) -> list[list[str]]:
    """Return a table of text, with each confirmed trial's search value beside its fresh ones."""
    values = {trial.number: trial.value for trial in study.trials}
    return [["confirmed trial", "in the search", "mean of fresh seeds", "std", "seeds"]] + [
        [*map(short, (own.number, values[own.number], own.mean, own.std, len(own.values)))]
        for own in study._confirmations
    ]


def _metric_names(study: StudyRecord) -> list[str]:
    logged = (name for trial in study.trials for name in trial.metrics)
    return list(dict.fromkeys([*study.goal.objectives, *logged]))


def leaders(study: StudyRecord, count: int) -> list[TrialRecord]:
    """Return the `count` best trials, or the whole front if there are several objectives.

    If no trial meets the limits, the result is the trials that come nearest.
    """
    goal = study.goal
    best = goal.front(study.trials) if goal.objectives else goal.ranked(study.trials)[:count]
    return best or goal.nearest(study.trials)[:count]


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    """Return the rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky and not _NUMBER.fullmatch(str(cell)) else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in rows)
    return text.getvalue().replace("\r\n", "\n")


def short(value: object, longest: int = 40) -> str:
    """Return the value as one short, printable line, free of line breaks and terminal codes."""
    if isinstance(value, float):  # a count, such as of parameters, keeps its digits
        return f"{value:.{10 if value.is_integer() and abs(value) < 1e10 else 4}g}"
    text = printable(str(value))
    return text if len(text) <= longest else text[: longest - 3] + "..."


def trial_rows(study: StudyRecord, trials: Sequence[TrialRecord]) -> list[list[str]]:
    """Return a table of text: a header, and then a row for each trial."""
    objectives = list(study.goal.objectives)
    names = [name for name in _metric_names(study) if name not in objectives]
    parameters = _parameter_names(study)
    limits = ["limits"] if study.limits else []
    fields = ["trial", "state", "value", "epochs", *limits, *parameters]
    taken = [name for name in fields if not (objectives and name == "value")]
    scores, others = (
        [f"metrics.{n}" if n in taken else n for n in ns] for ns in (objectives, names)
    )
    rows = [list(map(short, [*fields[:2], *(scores or ["value"]), *fields[3:], *others]))]
    for trial in trials:
        values = [trial.metrics.get(name) for name in objectives] or [trial.value]
        cells = ["" if value is None else f"{value:.6g}" for value in values]
        cells.append(str(trial.epochs or ""))
        if study.limits:
            cells.append(_limits_cell(study, trial))
        cells += [short(trial.params.get(name, "")) for name in parameters]
        cells += [short(trial.metrics.get(name, "")) for name in names]
        rows.append([str(trial.number), trial.state, *cells])
    return rows


def _limits_cell(study: StudyRecord, trial: TrialRecord) -> str:
    """Return "met" or "missed" for the trial's limits, or an empty string if that is unknown."""
    if study.meets_limits(trial):
        return "met"
    return "missed" if beyond(study.limits, trial.metrics) else ""


def text_table(study: StudyRecord, trials: Sequence[TrialRecord]) -> str:
    """Return a table of these trials and the unfinished ones. The best or the front is starred."""
    unfinished = [TrialRecord(n, params, None, "failed") for n, params in study.unfinished.items()]
    rows = trial_rows(study, [*trials, *unfinished])
    for row in rows[1 + len(trials) :]:
        row[1] = "unfinished"
    best = {str(trial.number) for trial in study.pareto_trials}
    return aligned([[("* " if row[0] in best else "  ") + row[0], *row[1:]] for row in rows])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def sorted_by(study: StudyRecord, trials: Sequence[TrialRecord], column: str) -> list[TrialRecord]:
    """Return the trials by a column: the best first for an objective, and else the least first."""
    goal = study.goal
    signs = {"value": SIGNS[goal.first]} | {n: SIGNS[own] for n, own in goal.objectives.items()}
    fields = {"trial": "number"} | {name: name for name in ("value", "epochs", "duration", "state")}
    check_among("column", column, [*fields, *_parameter_names(study), *_metric_names(study)])

    def key(trial: TrialRecord) -> tuple[int, float, str]:
        cells = trial.metrics | trial.params | {n: getattr(trial, own) for n, own in fields.items()}
        cell: Any = trial.params.get(column, cells.get(column))
        if is_number(cell):
            return 0, signs.get(column, 1) * cell, ""
        return 1 + (cell is None), 0, str(cell)

    return sorted(trials, key=key)


def comparison_rows(studies: Sequence[StudyRecord]) -> list[list[str]]:
    """Return a table of text with a column for each study: its cost, and its best trial."""
    columns = []
    for study in studies:
        counted = [trial for trial in study.trials if trial.state != "dropped"]
        cells: dict[str, object] = {"direction": study.goal.first, "trials": len(counted)}
        cells["epochs"] = sum(trial.epochs for trial in counted)
        cells["training seconds"] = round(sum(trial.duration for trial in counted))
        for best in study.pareto_trials[:1]:
            cells |= {"best trial": best.number, "best value": f"{best.value:.6g}"}
            cells |= {f"params.{name}": value for name, value in best.params.items()}
        columns.append(cells)
    names = dict.fromkeys(name for cells in columns for name in cells)
    rows = [[short(name), *(short(cells.get(name, "")) for cells in columns)] for name in names]
    return [["", *(short(study.run_dir.name) for study in studies)], *rows]
