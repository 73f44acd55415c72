"""These functions summarise the best trial, or the Pareto front, for the parent run.

The hypervolume's reference point depends on the front, so its curve is written when the call
ends. A resume that outgrows the point, or changes the limits, writes it anew as `hypervolume_2`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from itertools import chain, count
from typing import Any

from ctbade_tune.core.confirmation import expected_value
from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.limits import describe_limits
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.study.storage.state import StudyState
from ctbade_tune.study.tracking.text import mlflow_key, mlflow_value

# A trainer may attach files of these names. They become the parent's tags and its description.
BEST_PARAMS, SUMMARY = "best_params.json", "summary.md"


def figures_of(state: StudyState) -> dict[str, Any]:
    """Return the parent run's metrics: the best value, or each objective's best on the front."""
    if state.best:
        return {"best_value": state.best.value}
    figures: dict[str, Any] = {}
    for name, direction in state.goal.objectives.items() if state.front else ():
        best = min if SIGNS[direction] > 0 else max
        figures[f"best_{name}"] = best(trial.metrics[name] for trial in state.front)
        figures["front_size"] = len(state.front)
    return figures


def tags_of(state: StudyState) -> dict[str, Any]:
    """Return the parent run's tags, where a value of None removes a tag.

    They are tags because the best trial changes, and MLflow's parameters cannot.
    """
    tags: dict[str, Any] = {}
    if best := state.best:
        tags |= best_tags(state, best.params) | {"best_trial": best.number}
    elif state.goal.objectives:
        tags["pareto_trials"] = json.dumps([trial.number for trial in state.front])
    elif state.was_rejudged:  # tighter limits or a drop may have left none
        tags |= best_tags(state, {}) | {"best_trial": None}
    if state.was_rejudged:
        tags["limits"] = describe_limits(state.goal.limits) or None
    if state.changes:
        tags["changes"] = "\n".join(reversed(state.changes))  # MLflow cuts a long value's end.
    if confirmations := state.confirmations():
        tags["confirmed"] = "; ".join(map(str, confirmations))
        tags["confirmed_value"] = expected_value(confirmations, SIGNS[state.goal.first])
    elif state.repeats:
        tags["confirmed"] = tags["confirmed_value"] = None
    return tags


def best_tags(state: StudyState, params: Mapping[str, Any]) -> dict[str, str | None]:
    """Return a tag for each of these parameters, and None for each that is inactive."""
    earlier = (name for trial in state.finished.values() for name in trial.params)
    names = {*state.header["space"], *state.space.names, *(earlier if state.changes else ())}
    return {f"best.{n}": mlflow_value(params[n]) if n in params else None for n in sorted(names)}


def files_of(state: StudyState) -> dict[str, Any]:
    """Return the parent run's JSON files, as a dict from file name to data."""
    if state.best:
        return {BEST_PARAMS: state.best.params}
    front = [
        {"number": trial.number, "params": trial.params, "metrics": trial.metrics}
        for trial in state.front
    ]
    return {"pareto_trials.json": front}


def hypervolume_series(
    state: StudyState, steps: Sequence[TrialRecord], stored_tags: Mapping[str, str]
) -> tuple[str, list[float], dict[str, Any]]:
    """Return the hypervolume's metric key, its value at each step, and its reference tags.

    A series must be measured from one reference point, with the whole front inside it. A resumed
    study that has outgrown the point, or has other limits, gets a new series.
    """
    goal, limits = state.goal, mlflow_value(describe_limits(state.goal.limits) or "none")
    for key in chain(["hypervolume"], map("hypervolume_{}".format, count(2))):
        tag_of = {name: mlflow_key(f"{key}.from.{name}") for name in goal.objectives}
        if not stored_tags.keys() >= {f"{key}.limits", *tag_of.values()}:
            reference = goal.reference(steps)
            break
        reference = {name: float(stored_tags[tag]) for name, tag in tag_of.items()}
        # A diverged member of the front lies outside any reference point, so it is clipped.
        today = goal.signs * list(goal.reference(steps).values())
        inside = goal.losses(state.front).clip(max=today) <= goal.signs * list(reference.values())
        if inside.all() and stored_tags[f"{key}.limits"] == limits:
            break
    tags = {f"{key}.limits": limits} | {tag_of[name]: value for name, value in reference.items()}
    return key, goal.hypervolumes(steps, reference).tolist(), tags
