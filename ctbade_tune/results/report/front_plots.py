"""This module plots a study that has several objectives or limits."""

from __future__ import annotations

import math
import textwrap
from itertools import combinations
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.results.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    canvas,
    fit_scale,
    literal,
    panels,
    say_empty,
    shared_legend,
)

_MOST_PANELS = 9
_MOST_NUMBERED = 15
_COST_SPAN = 20

Group = tuple[str, dict[str, Any], list[TrialRecord]]  # a label, a marker style, and the trials


def axis_label(name: str, direction: str | None) -> str:
    better = f" ({'higher' if direction == 'maximize' else 'lower'} is better)" if direction else ""
    return literal(name, 26) + better


def groups_of(study: StudyRecord, trials: list[TrialRecord]) -> list[Group]:
    """Return the non-empty groups of these trials: stopped, beyond the limits, and complete."""
    complete = [trial for trial in trials if trial.state == "complete"]
    missing = [trial for trial in complete if not study.meets_limits(trial)]
    groups: list[Group] = [
        ("stopped", {"color": GREY}, [trial for trial in trials if trial.state == "stopped"]),
        ("beyond the limits", {"edgecolor": BLUE, "facecolor": "none"}, missing),
        ("complete", {"color": BLUE}, list(filter(study.meets_limits, complete))),
    ]
    return [(label, {"s": 18, **style}, members) for label, style, members in groups if members]


def front(study: StudyRecord) -> Figure:
    """Plot each pair of objectives, and the first against each other metric that has a limit."""
    objectives = study.goal.objectives
    first = next(iter(objectives), None)  # None stands for the value
    pairs: list[tuple[str | None, str]] = list(combinations(objectives, 2))
    pairs += [(first, name) for name in study.limits if name not in objectives]
    pairs = pairs[:_MOST_PANELS]
    title = "The front" if objectives else "Value against the limits"
    figure, all_axes = panels(title, len(pairs), 3.7 if len(pairs) < 2 else 3.0)
    for axes, (y_name, x_name) in zip(all_axes, pairs, strict=True):
        _draw_pair(axes, study, x_name, y_name)
    shared_legend(figure)
    return figure


def _draw_pair(axes: Any, study: StudyRecord, x_name: str, y_name: str | None) -> None:
    objectives = study.goal.objectives
    points = {}
    for trial in study.trials:
        x = trial.metrics.get(x_name, math.nan)
        y = trial.value if y_name is None else trial.metrics.get(y_name)
        if trial.state != "failed" and y is not None and math.isfinite(x) and math.isfinite(y):
            points[trial.number] = x, y
    axes.set_xlabel(axis_label(x_name, objectives.get(x_name)))
    axes.set_ylabel(axis_label(y_name or "value", objectives.get(y_name or "", study.goal.first)))
    if not points:
        say_empty(axes, "no trial has both values yet")
        return

    def coordinates(trials: list[TrialRecord]) -> list[tuple[float, ...]]:
        return list(zip(*(points[trial.number] for trial in trials), strict=True))

    for label, style, members in groups_of(study, [t for t in study.trials if t.number in points]):
        axes.scatter(*coordinates(members), label=label, **style)
    if leading := [trial for trial in study.pareto_trials if trial.number in points]:
        label = "the front" if objectives else "best"
        axes.scatter(*coordinates(leading), s=40, color=ORANGE, label=label, zorder=3)
        if len(objectives) == 2 and x_name in objectives:  # the best value at each cost
            axes.step(*coordinates(leading), where="pre", color=ORANGE, linewidth=1)
        for trial in leading if len(leading) <= _MOST_NUMBERED and len(objectives) <= 2 else []:
            place = {"xytext": (4, -10), "textcoords": "offset points", "fontsize": 8}
            axes.annotate(str(trial.number), points[trial.number], **place)
    xs, ys = map(list, zip(*points.values(), strict=True))
    for name, draw, values in (x_name, axes.axvline, xs), (y_name, axes.axhline, ys):
        for end in study.limits.get(name or "", ()):
            if end is not None:
                draw(end, color=RED, linestyle="--", linewidth=1, label="limit")
                values.append(end)
    fit_scale(axes.set_xscale, xs, _COST_SPAN)
    fit_scale(axes.set_yscale, ys)
    if axes.get_xscale() == "log" and max(xs) < 1000 * min(xs):
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())


def hypervolume(study: StudyRecord) -> Figure:
    """Plot the front's hypervolume after each trial."""
    figure, axes = canvas("Search history")
    if not (reference := study.goal.reference(study.trials)):
        say_empty(axes, "no trial is on the front yet")
        return figure
    numbers = [trial.number for trial in study.trials]
    volumes = study.goal.hypervolumes(study.trials, reference)
    axes.step(numbers, volumes, where="post", color=BLUE, label="hypervolume so far")
    leading = [numbers.index(trial.number) for trial in study.pareto_trials]
    marked = [numbers[at] for at in leading], volumes[leading]
    axes.scatter(*marked, s=24, color=ORANGE, label="on the front", zorder=3)
    corner = ", ".join(f"{literal(name)} {value:.4g}" for name, value in reference.items())
    about = textwrap.fill(f"measured from {corner}", 45)
    axes.set(xlabel=f"trial\n{about}", ylabel="hypervolume (higher is better)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    return figure
