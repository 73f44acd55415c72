"""A study's trials as a DataFrame and as text."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ctbade_tune.records import SEARCH_FIGURES, StudyRecord, TrialRecord

if TYPE_CHECKING:
    from pandas import DataFrame

_FIELDS = ("number", "state", "value", "epochs", "duration", "error")


def trials_frame(study: StudyRecord) -> DataFrame:
    from pandas import DataFrame

    rows = [
        {
            **{name: getattr(trial, name) for name in _FIELDS},
            **{f"params.{name}": value for name, value in trial.params.items()},
            **{f"metrics.{name}": value for name, value in trial.metrics.items()},
            **trial.search,
        }
        for trial in study.trials
    ]
    params = [f"params.{name}" for name in study.space]
    metrics = [f"metrics.{name}" for name in _metric_names(study)]
    return DataFrame(rows, columns=[*_FIELDS[:3], *params, *metrics, *_FIELDS[3:], *SEARCH_FIGURES])


def _metric_names(study: StudyRecord) -> list[str]:
    return list(dict.fromkeys(name for trial in study.trials for name in trial.metrics))


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in rows)
    return text.getvalue().replace("\r\n", "\n")


def short(value: object) -> str:
    """One printable line: users' text may hold line breaks and terminal codes."""
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= 40 else text[:37] + "..."


def trial_rows(study: StudyRecord, trials: Sequence[TrialRecord]) -> list[list[str]]:
    """A header, then a row for each trial."""
    names, header = _metric_names(study), ["trial", "state", "value", "epochs", *study.space]
    header += [f"metrics.{name}" if name in header else name for name in names]
    rows = [list(map(short, header))]
    for trial in trials:
        value = "" if trial.value is None else f"{trial.value:.6g}"
        cells = [short(trial.params.get(name, "")) for name in study.space]
        cells += [short(trial.metrics.get(name, "")) for name in names]
        rows.append([str(trial.number), trial.state, value, str(trial.epochs or ""), *cells])
    return rows


def text_table(study: StudyRecord, trials: Sequence[TrialRecord]) -> str:
    """These trials and the unfinished ones, with the best one starred."""
    rows = trial_rows(study, trials)
    for number, params in study.unfinished.items():
        values = [short(params.get(name, "")) for name in study.space]
        row = [str(number), "unfinished", "", "", *values]
        rows.append(row + [""] * (len(rows[0]) - len(row)))
    best = [str(trial.number) for trial in study.best_trials(1)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        ("* " if row[0] in best else "  ") + "  ".join(map(str.ljust, row, widths)).rstrip()
        for row in rows
    )
