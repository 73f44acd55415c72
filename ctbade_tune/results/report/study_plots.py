"""This module draws the plots that every study has."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.parameters import Parameter
from ctbade_tune.core.space import place_of
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.results.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    canvas,
    fit_scale,
    literal,
    say_empty,
    shared_legend,
)
from ctbade_tune.results.report.front_plots import axis_label, front, groups_of, hypervolume
from ctbade_tune.results.report.importance import ENOUGH_TRIALS, narrowed, parameter_importance

_MOST_LINES, _MOST_AXES = 300, 10
_MOST_POINTS, _MOST_SLICES = 1000, 6
_UNUSED = -0.25  # An inactive parameter is drawn here, beside its range of 0 to 1.


def _value_name(study: StudyRecord) -> str:
    return literal(next(iter(study.goal.objectives), "value"))


def history(study: StudyRecord) -> Figure:
    """Plot each trial's value and the best so far, or the hypervolume for several objectives."""
    if study.goal.objectives:
        return hypervolume(study)
    figure, axes = canvas("Search history")
    scored = [trial for trial in study.trials if trial.value is not None]
    if not scored:
        say_empty(axes, "no trial has a value yet")
        return figure
    for label, style, members in groups_of(study, scored):
        axes.scatter([t.number for t in members], [t.value for t in members], label=label, **style)
    if points := [(trial.number, trial.value) for trial in scored if study.goal.accepts(trial)]:
        numbers, values = np.array([*points, (study.trials[-1].number, points[-1][1])]).T
        sign = SIGNS[study.goal.first]
        best = sign * np.minimum.accumulate(sign * values)
        axes.step(numbers, best, where="post", color=ORANGE, label="best so far")
    if failed := [trial.number for trial in study.trials if trial.state == "failed"]:
        floor = axes.get_xaxis_transform()
        axes.plot(failed, [0.02] * len(failed), "x", color=RED, label="failed", transform=floor)
    fit_scale(axes.set_yscale, [trial.value or 0.0 for trial in scored])
    axes.set(xlabel="trial", ylabel=axis_label("value", study.goal.first))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    return figure


def curves(study: StudyRecord) -> Figure:
    figure, axes = canvas("Learning curves")
    trials = [trial for trial in study.trials if trial.curve and trial.state != "dropped"]
    if not trials:
        say_empty(axes, "no trial reported a curve")
        return figure
    best = "the front" if study.goal.objectives else "best"
    groups = {
        "stopped or failed": (GREY, 0.8, [t for t in trials if t.state != "complete"]),
        "complete": (BLUE, 0.8, [t for t in trials if t.state == "complete"]),
        best: (ORANGE, 2.2, [t for t in study.pareto_trials if t.curve]),
    }
    for label, (colour, width, members) in groups.items():
        for index, trial in enumerate(members[-_MOST_LINES:]):
            axes.plot(
                *zip(*trial.curve, strict=True), color=colour, linewidth=width, marker=".",
                markevery=[-1], label=None if index else label,
            )  # fmt: skip
    fit_scale(axes.set_yscale, [value for trial in trials for _, value in trial.curve])
    axes.set(xlabel="epoch", ylabel=f"reported {_value_name(study)}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    return figure


def parallel(study: StudyRecord) -> Figure:
    """Plot each trial as a line through the parameters that mattered most, coloured by rank."""
    space = narrowed(study, _MOST_AXES).space
    figure, axes = canvas("Parallel coordinates", max(3.7, 1.2 + 0.55 * len(space)))
    trials = [trial for trial in study.trials if trial.value is not None][-_MOST_LINES:]
    trials.sort(key=lambda trial: -trial.loss(study.goal.first))  # the best is drawn last
    if not trials:
        say_empty(axes, "no trial has a value yet")
        return figure
    standing = np.linspace(1, 0, len(trials))[::-1]
    rows = [
        [place_of(own, t.params[name]) if name in t.params else _UNUSED for t in trials]
        for name, own in space.items()
    ]
    places, palette = np.array([*rows, standing]), colormaps["viridis_r"]
    lines = [np.column_stack([own, np.arange(len(places))]) for own in places.T]
    axes.add_collection(
        LineCollection(lines, colors=palette(standing), linewidths=0.5 + standing**4)
    )
    ticks = list(map(_ticks, space.values()))
    ticks.append([(standing[at], trials[at].value) for at in {0, len(trials) // 2, -1}])
    backing = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1}
    for row, marks in enumerate(ticks):
        axes.axhline(row, color="#444", linewidth=0.8)
        unused = [(_UNUSED, "unused")] if places[row].min() < 0 else []
        for place, value in [*marks, *unused]:
            text = literal(value, max(30 // len(marks), 6))
            axes.text(place, row - 0.08, text, fontsize=8, ha="center", va="bottom", bbox=backing)
    names = [*(literal(name, 16) for name in space), _value_name(study)]
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.set(xticks=[], xlim=(min(places.min(), 0) - 0.15, 1.15), ylim=(len(space) + 0.1, -0.5))
    axes.spines[:].set_visible(False)
    bar = ScalarMappable(cmap=palette)
    scale = figure.colorbar(bar, ax=axes, location="bottom", pad=0.01, aspect=40, shrink=0.8)
    scale.set_ticks([0, 1], labels=["worst", "best"])
    return figure


def _ticks(parameter: Parameter) -> list[tuple[float, object]]:
    """Return each of a few choices with its place, or else the two ends and the middle."""
    places = np.linspace(0, 1, 50 if 0 < parameter.levels <= 5 else 3)
    values = {repr(value): value for value in map(parameter.decode, places)}
    return [(parameter.encode(value), value) for value in values.values()]


def slices(study: StudyRecord) -> Figure:
    """Plot the value against each of the parameters that mattered most. Later trials are darker."""
    space = narrowed(study, _MOST_SLICES).space
    columns = min(len(space), 2)
    rows = -(-len(space) // columns)
    figure, first = canvas("Value by parameter", max(3.7, 0.6 + 1.5 * rows))
    trials = [trial for trial in study.trials if trial.value is not None][-_MOST_POINTS:]
    if not trials:
        say_empty(first, "no trial has a value yet")
        return figure
    figure.suptitle(first.get_title("left"), x=0.02, ha="left", fontsize=11, fontweight="bold")
    first.remove()
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    best = {trial.number for trial in study.pareto_trials}
    for axes, (name, parameter) in zip(grid.flat, space.items(), strict=False):
        own = sorted((t for t in trials if name in t.params), key=lambda t: t.number in best)
        shades = colormaps["Blues"]([0.3 + 0.7 * t.number / (trials[-1].number or 1) for t in own])
        colours = [
            ORANGE if t.number in best else tuple(c) for t, c in zip(own, shades, strict=True)
        ]
        places = [place_of(parameter, trial.params[name]) for trial in own]
        axes.scatter(places, [trial.value for trial in own], c=colours or None, s=14)
        marks = _ticks(parameter)
        labels = [literal(value, max(20 // len(marks), 6)) for _, value in marks]
        axes.set_xticks([place for place, _ in marks], labels, fontsize=8)
        axes.set_xlim(-0.1, 1.1)
        axes.set_xlabel(literal(name, 20), fontsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid.flat[len(space) :]:
        axes.remove()
    fit_scale(grid[0, 0].set_yscale, [trial.value or 0.0 for trial in trials])
    figure.supylabel(_value_name(study), fontsize=10)
    return figure


def importance(study: StudyRecord) -> Figure:
    shares = dict(list(parameter_importance(study).items())[:12])
    count = sum(trial.value is not None for trial in study.trials)
    figure, axes = canvas("Parameter importance")
    if not any(shares.values()):
        say_empty(axes, "too few trials with different values")
        return figure
    is_rough = count < max(ENOUGH_TRIALS, 2 * len(study.space))
    axes.barh(range(len(shares)), list(shares.values()), color=GREY if is_rough else BLUE)
    axes.set_yticks(range(len(shares)), [literal(name, 20) for name in shares], fontsize=9)
    axes.invert_yaxis()
    caveat = f"\nonly a hint, from {count} trials" if is_rough else ""
    axes.set_xlabel(f"share of the explained differences{caveat}", fontsize=9)
    return figure


def track(study: StudyRecord) -> Figure:
    """Plot the F and CR that each trial was bred with, and mark the track's reversals."""
    figure, axes = canvas("F and CR")
    trials = [trial for trial in study.trials if "F" in trial.search and "CR" in trial.search]
    if not trials:
        say_empty(axes, "no trial was bred with F and CR")
        return figure
    numbers = [trial.number for trial in trials]
    for name, colour in (("F", BLUE), ("CR", ORANGE)):
        axes.step(numbers, [t.search[name] for t in trials], where="post", color=colour, label=name)
    reversals = np.maximum.accumulate([0, *(trial.search.get("reversals", 0) for trial in trials)])
    for index, at in enumerate(np.flatnonzero(np.diff(reversals))[:_MOST_LINES]):
        axes.axvline(numbers[at], color=GREY, linestyle=":", label=None if index else "reversal")
    axes.set_xlabel("trial")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    shared_legend(figure)
    return figure


PLOTS: dict[str, Callable[[StudyRecord], Figure]] = {
    draw.__name__: draw for draw in (history, track, curves, importance, parallel)
} | {"slice": slices}


def plots_of(study: StudyRecord) -> dict[str, Callable[[StudyRecord], Figure]]:
    """Return the plotting functions that apply to this study, by name."""
    return {"front": front, **PLOTS} if study.goal.objectives or study.limits else PLOTS


def plot(study: StudyRecord, kind: str) -> Figure:
    check_among("plot", kind, plots := plots_of(study))
    return plots[kind](study)
