"""This module formats a classifier's metrics as text, for the terminal and the pages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ctbade_tune.results.report.tables import short

Scores = Mapping[str, Any]  # one set of metrics, as `test` in metrics.json

_HEADINGS = {"auc": "AUC", "f1": "F1", "mae": "MAE", "rmse": "RMSE", "r2": "R²"}
_ERRORS = "mae", "rmse"
_MOST_CLASSES = 12  # in the terminal


class Layout(NamedTuple):
    """A layout says how one target's figures are shown.

    Attributes:
        columns: the figures of the page's table. The first is the headline.
        beside: those that the terminal adds to the headline.
        of_a_class: those of each class, finding or grade.
        chance: a figure, and the value that it has for a model which knows nothing.
        method: what the page says of them.
    """

    columns: Sequence[str]
    beside: Sequence[str]
    of_a_class: Sequence[str]
    chance: tuple[str, float]
    method: str = ""

    @property
    def headline(self) -> str:
        return self.columns[0]


_RATES = "sensitivity", "specificity"
_LAYOUTS = {
    "class": Layout(("auc", "accuracy", "f1", *_RATES), _RATES, ["recall"], ("auc", 0.5)),
    "findings": Layout(
        ["auc"], [], ("auc", *_RATES, "f1"), ("auc", 0.5),
        "The AUC is the mean of the findings', each on the cases for which it is known. Each "
        "finding is called from a threshold of its own.",
    ),
    "grade": Layout(
        ("kappa", "mae", "accuracy"), ("mae", "accuracy"), ["recall"], ("kappa", 0.0),
        "Kappa is Cohen's, with quadratic weights. MAE is the mean absolute error, in grades.",
    ),
    "value": Layout(
        ("mae", "rmse", "r2"), ("rmse", "r2"), [], ("r2", 0.0),
        "MAE is the mean absolute error, and RMSE the root of the mean squared one.",
    ),
}  # fmt: skip


def layout_of(metrics: Scores) -> Layout:
    return _LAYOUTS[metrics["target"]]


def heading_of(name: str) -> str:
    return _HEADINGS.get(name, name)


def is_error(name: str) -> bool:
    """Return whether less of this figure is better. Such a figure is in the labels' own units."""
    return name in _ERRORS


def with_interval(
    value: float | None, interval: Sequence[float] | None, sign: str = "", name: str = ""
) -> str:
    """Return "value (low to high)", with the ends rounded outward so that they never meet."""
    if value is None or interval is None:
        return "n/a"
    digits = _digits(max(map(abs, interval)), name)
    form, step = f"{sign}.{digits}f", 10**digits
    low, high = math.floor(interval[0] * step) / step, math.ceil(interval[1] * step) / step
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def _digits(size: float, name: str) -> int:
    return max(2 - math.floor(math.log10(size)), 0) if is_error(name) and size > 0 else 3


def figure(scores: Scores, name: str) -> str:
    """Return the named metric with its interval, as text."""
    return with_interval(scores.get(name), scores.get("intervals", {}).get(name), name=name)


def score_table(rows: Mapping[str, Scores], metrics: Scores) -> list[list[str]]:
    columns = layout_of(metrics).columns
    return [
        ["", *map(heading_of, columns)],
        *([row, *(figure(scores, n) for n in columns)] for row, scores in rows.items()),
    ]


def class_table(rows: Mapping[str, Scores], metrics: Scores) -> list[list[str]]:
    """Return a row for each class, with one figure of all `rows`, or several of the first."""
    names, (first, *_) = layout_of(metrics).of_a_class, rows.values()
    columns = {heading_of(name): (first, name) for name in names}
    if len(names) == 1:
        columns = {row: (scores, names[0]) for row, scores in rows.items()}
    table = [[f"{names[0]} of" if len(names) == 1 else "", f"{metrics['unit']}s", *columns]]
    for own in metrics["classes"]:
        cells = [figure(scores["by_class"].get(own, {}), n) for scores, n in columns.values()]
        table.append([own, str(first["by_class"].get(own, {}).get("positives", 0)), *cells])
    return table if names else []


def score_lines(heading: str, rows: Mapping[str, Scores], metrics: Scores) -> list[str]:
    """Return lines with each row's main metrics, and then the first row's for each class."""
    layout, width = layout_of(metrics), max(map(len, rows))
    unit = "" if metrics["unit"] == "image" else f" by {metrics['unit']},"
    lines = [f"{heading},{unit} with 95 % intervals."]
    if "sensitivity" in layout.columns:
        named = "none named, so figures are means over the classes"
        lines[0] += f" Positive class: {short(metrics['positive'] or '') or named}."
    for row, scores in rows.items():
        rest = "".join(f"  {heading_of(n)} {figure(scores, n).split()[0]}" for n in layout.beside)
        headline = f"{heading_of(layout.headline)} {figure(scores, layout.headline)}"
        lines.append(f"  {row:{width}}  {headline}{rest}")
    return lines + _class_lines(next(iter(rows.values())), layout)


def _class_lines(scores: Scores, layout: Layout) -> list[str]:
    """Return a line for each class, or for the worst if there are many."""
    if not layout.of_a_class:
        return []
    name, lines = layout.of_a_class[0], []
    known = {own: found for own, found in scores["by_class"].items() if found[name] is not None}
    worst = sorted(known, key=lambda own: known[own][name])[:_MOST_CLASSES]
    for own, found in known.items():
        count = found["positives"]
        counts = (
            f"{round(found[name] * count)} of {count}" if name == "recall" else f"{count} positive"
        )
        if own in worst:
            lines.append(f"  {heading_of(name)} of {short(own)}: {counts}, {figure(found, name)}")
    if more := len(known) - len(worst):
        lines.append(f"  {more} more classes have at least that {heading_of(name)}")
    return lines


def pooled_by_patient(metrics: Scores) -> Scores | None:
    """Return the figures by patient, unless they only repeat those of the test."""
    pooled: Scores | None = metrics["test_by_patient"]
    return pooled if pooled and pooled["patients"] < metrics["test"]["cases"] else None


def on_left_out(scores: Scores) -> list[str]:
    if not (names := scores.get("left_out")):
        return []
    listed = ", ".join(map(short, names))
    return [f"The mean AUC leaves out {listed}, for lack of a positive case or a negative one."]
