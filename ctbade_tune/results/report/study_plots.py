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
from ctbade_tune.core.space import Space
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
)
from ctbade_tune.results.report.front_plots import axis_label, front, groups_of, hypervolume
from ctbade_tune.results.report.importance import parameter_importance

_MOST_LINES = 300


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
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def curves(study: StudyRecord) -> Figure:
    figure, axes = canvas("Learning curves")
    trials = [trial for trial in study.trials if trial.curve]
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
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def parallel(study: StudyRecord) -> Figure:
    """Plot the trials in parallel coordinates, coloured by rank."""
    space = Space(study.space)
    figure, axes = canvas("Parallel coordinates", max(12.0, 0.9 * len(space)), 4.2)
    trials = [trial for trial in study.trials if trial.value is not None][-_MOST_LINES:]
    trials.sort(key=lambda trial: -trial.loss(study.goal.first))  # the best is drawn last
    if not trials:
        say_empty(axes, "no trial has a value yet")
        return figure
    below = np.full(len(space), -0.12)  # where inactive parameters go
    standing = np.linspace(1, 0, len(trials))[::-1]
    heights = np.column_stack([[space.encode(t.params, below) for t in trials], standing])
    lines = [list(enumerate(row)) for row in heights]
    palette = colormaps["viridis_r"]
    axes.add_collection(
        LineCollection(lines, colors=palette(standing), linewidths=0.5 + standing**4)
    )
    ticks = []
    for parameter in space.parameters.values():
        few = 0 < parameter.levels <= 8
        values = {repr(v): v for v in map(parameter.decode, np.linspace(0, 1, 50 if few else 3))}
        ticks.append([(parameter.encode(value), value) for value in values.values()])
    ticks.append([(standing[at], trials[at].value) for at in {0, len(trials) // 2, -1}])
    backing = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1}
    for column, marks in enumerate(ticks):
        axes.axvline(column, color="#444", linewidth=0.8)
        unused = [(-0.12, "unused")] if heights[:, column].min() < 0 else []
        for height, value in [*marks, *unused]:
            axes.text(column + 0.03, height, literal(value), fontsize=8, va="center", bbox=backing)
    axes.set_xticks(
        range(len(ticks)), [*map(literal, space.names), _value_name(study)], rotation=20
    )
    axes.set(yticks=[], xlim=(-0.1, len(space) + 0.5), ylim=(min(heights.min(), 0) - 0.05, 1.05))
    axes.spines[:].set_visible(False)
    scale = figure.colorbar(ScalarMappable(cmap=palette), ax=axes, pad=0.01, aspect=30)
    scale.set_ticks([0, 1], labels=["worst", "best"])
    return figure


def importance(study: StudyRecord) -> Figure:
    shares = dict(list(parameter_importance(study).items())[:15])
    figure, axes = canvas("Parameter importance")
    if not any(shares.values()):
        say_empty(axes, "too few trials with different values")
        return figure
    axes.barh(range(len(shares)), list(shares.values()), color=BLUE)
    axes.set_yticks(range(len(shares)), map(literal, shares))
    axes.invert_yaxis()
    axes.set_xlabel(f"share of the explained differences in {_value_name(study)} between trials")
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
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


PLOTS: dict[str, Callable[[StudyRecord], Figure]] = {
    draw.__name__: draw for draw in (history, track, curves, importance, parallel)
}


def plots_of(study: StudyRecord) -> dict[str, Callable[[StudyRecord], Figure]]:
    """Return the plotting functions that apply to this study, by name."""
    return {"front": front, **PLOTS} if study.goal.objectives or study.limits else PLOTS


def plot(study: StudyRecord, kind: str) -> Figure:
    check_among("plot", kind, plots := plots_of(study))
    return plots[kind](study)
