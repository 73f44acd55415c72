"""This module formats a classifier's metrics as text, for the terminal and the pages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ctbade_tune.results.report.tables import short

Scores = Mapping[str, Any]  # one set of metrics, as `test` in metrics.json

_HEADINGS = {"auc": "AUC", "f1": "F1", "mae": "MAE", "rmse": "RMSE", "r2": "R²"}
_HEADINGS |= {"ppv": "PPV", "npv": "NPV", "brier": "Brier score"}
_ERRORS = "mae", "rmse"
_MOST_LINES = 12  # The terminal shows so many classes, and so many subgroups of a column.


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
_FURTHER = "ppv", "npv", "average_precision", "calibration_slope"
_LAYOUTS = {
    "class": Layout(
        ("auc", "accuracy", "f1", *_RATES, *_FURTHER, "brier"), _RATES,
        ("recall", "specificity", "auc", *_FURTHER), ("auc", 0.5),
    ),
    "findings": Layout(
        ["auc"], [], ("auc", *_RATES, "f1", *_FURTHER, "brier"), ("auc", 0.5),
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
    return _HEADINGS.get(name, name.replace("_", " "))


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
    """Return a row for each figure, and a column for each of the `rows`, which fits a phone."""
    names = layout_of(metrics).columns
    return [
        ["", *rows],
        *([heading_of(name), *(figure(own, name) for own in rows.values())] for name in names),
    ]


def class_table(scores: Scores, metrics: Scores) -> list[list[str]]:
    """Return a row for each class, with its own figures against the other classes."""
    names = layout_of(metrics).of_a_class
    table = [["", f"{metrics['unit']}s", *map(heading_of, names)]]
    for name in metrics["classes"]:
        own = scores["by_class"].get(name, {})
        table.append([name, str(own.get("positives", 0)), *(figure(own, n) for n in names)])
    return table if names else []


def subgroup_table(column: str, metrics: Scores) -> list[list[str]]:
    layout = layout_of(metrics)
    names = layout.headline, *layout.beside
    table = [[column, f"{metrics['unit']}s", *map(heading_of, names)]]
    for value, own in metrics["subgroups"][column].items():
        count = f"{own['cases']} ({own['note']})" if own["note"] else str(own["cases"])
        table.append([value, count, *(figure(own, name) for name in names)])
    return table


def score_lines(heading: str, rows: Mapping[str, Scores], metrics: Scores) -> list[str]:
    """Return lines with each row's main metrics, and then the first row's for each class."""
    layout, width = layout_of(metrics), max(map(len, rows))
    unit = "" if metrics["unit"] == "image" else f" by {metrics['unit']},"
    lines = [f"{heading},{unit} with 95 % intervals."]
    if "sensitivity" in layout.columns:
        named = "none named (--positive), so these are means over the classes"
        lines[0] += f" Positive class: {short(metrics['positive'] or '') or named}."
    for row, scores in rows.items():
        rest = "".join(f"  {heading_of(n)} {figure(scores, n).split()[0]}" for n in layout.beside)
        headline = f"{heading_of(layout.headline)} {figure(scores, layout.headline)}"
        lines.append(f"  {row:{width}}  {headline}{rest}")
    lines += _class_lines(next(iter(rows.values())), layout)
    return lines + [
        line for column in metrics["subgroups"] for line in _subgroup_lines(column, metrics)
    ]


def _subgroup_lines(column: str, metrics: Scores) -> list[str]:
    """Return a line for each of a column's subgroups, or for the largest if there are many."""
    groups, name = metrics["subgroups"][column], layout_of(metrics).headline
    largest, lines = sorted(groups, key=lambda value: -groups[value]["cases"])[:_MOST_LINES], []
    for value in filter(largest.__contains__, groups):
        own = groups[value]
        score = None if own[name] is None else f"{heading_of(name)} {figure(own, name)}"
        facts = filter(None, [f"{own['cases']} {metrics['unit']}s", score, own["note"]])
        lines.append(f"  {short(column)} {short(value)}: {', '.join(facts)}")
    if more := len(groups) - len(largest):
        lines.append(f"  {more} smaller groups of {short(column)} are left to the report")
    return lines


def _class_lines(scores: Scores, layout: Layout) -> list[str]:
    """Return a line for each class, or for the worst if there are many."""
    if not layout.of_a_class:
        return []
    name, lines = layout.of_a_class[0], []
    known = {own: found for own, found in scores["by_class"].items() if found[name] is not None}
    worst = sorted(known, key=lambda own: known[own][name])[:_MOST_LINES]
    for own, found in known.items():
        count = found["positives"]
        counts = (
            f"{round(found[name] * count)} of {count}" if name == "recall" else f"{count} positive"
        )
        if own in worst:
            line = f"  {heading_of(name)} of {short(own)}: {counts}, {figure(found, name)}"
            beside = (n for n in layout.of_a_class[1:3] if found.get(n) is not None)
            lines.append(line + "".join(f"  {heading_of(n)} {found[n]:.3f}" for n in beside))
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
