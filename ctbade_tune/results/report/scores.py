"""This module formats a classifier's metrics as text, for the terminal and the pages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ctbade_tune.results.report.tables import short

Scores = Mapping[str, Any]  # one set of metrics, as `test` in metrics.json

_HEADINGS = {"auc": "AUC", "f1": "F1"}
_COLUMNS = ("auc", "accuracy", "f1", "sensitivity", "specificity")
_MOST_CLASSES = 12  # in the terminal


def with_interval(value: float | None, interval: Sequence[float] | None, sign: str = "") -> str:
    """Return "value (low to high)", with the ends rounded outward so that they never meet."""
    if value is None or interval is None:
        return "n/a"
    low, high = math.floor(interval[0] * 1000) / 1000, math.ceil(interval[1] * 1000) / 1000
    return f"{value:{sign}.3f} ({low:{sign}.3f} to {high:{sign}.3f})"


def figure(scores: Scores, name: str) -> str:
    """Return the named metric with its interval, as text."""
    return with_interval(scores[name], scores["intervals"].get(name))


def recall(scores: Scores, label: int) -> str:
    """Return one class's recall with its interval, as text."""
    return with_interval(scores["recall"][label], scores["recall_intervals"][label])


def score_table(rows: Mapping[str, Scores]) -> list[list[str]]:
    header = ["", *(_HEADINGS.get(name, name) for name in _COLUMNS)]
    return [
        header,
        *([row, *(figure(scores, n) for n in _COLUMNS)] for row, scores in rows.items()),
    ]


def recall_table(rows: Mapping[str, Scores], classes: Sequence[str]) -> list[list[str]]:
    counts = next(iter(rows.values()))["confusion"]
    return [["recall of", "images", *rows]] + [
        [name, str(sum(counts[label])), *(recall(scores, label) for scores in rows.values())]
        for label, name in enumerate(classes)
    ]


def score_lines(heading: str, rows: Mapping[str, Scores], metrics: Scores) -> list[str]:
    """Return lines with each row's main metrics, and then the first row's recall by class."""
    positive, first = metrics["positive"], next(iter(rows.values()))
    named = "none named, so figures are means over the classes"
    lines = [f"{heading}, with 95 % intervals. Positive class: {short(positive or '') or named}."]
    width = max(map(len, rows))
    for row, scores in rows.items():
        rates = {n: "n/a" if scores[n] is None else f"{scores[n]:.3f}" for n in _COLUMNS[3:]}
        rest = "".join(f"  {name} {rate}" for name, rate in rates.items())
        lines.append(f"  {row:{width}}  AUC {figure(scores, 'auc')}{rest}")
    present = [label for label, value in enumerate(first["recall"]) if value is not None]
    worst = sorted(present, key=first["recall"].__getitem__)[:_MOST_CLASSES]
    for label in sorted(worst):
        counts = first["confusion"][label]
        found = f"{counts[label]} of {sum(counts)}"
        name = short(metrics["classes"][label])
        lines.append(f"  recall of {name}: {found}, {recall(first, label)}")
    if more := len(present) - len(worst):
        lines.append(f"  {more} more classes have at least that recall")
    return lines
