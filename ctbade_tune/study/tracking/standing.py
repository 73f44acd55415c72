"""What the parent run shows of the best trial, or of the front."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ctbade_tune.goal import SIGNS
from ctbade_tune.records import TrialRecord
from ctbade_tune.study.ledger import Ledger


def figures_of(ledger: Ledger) -> dict[str, Any]:
    if ledger.best:
        return {"best_value": ledger.best.value}
    figures: dict[str, Any] = {}
    for name, direction in ledger.goal.objectives.items() if ledger.front else ():
        best = min if SIGNS[direction] > 0 else max
        figures[f"best_{name}"] = best(trial.metrics[name] for trial in ledger.front)
        figures["front_size"] = len(ledger.front)
    return figures


def tags_of(ledger: Ledger) -> dict[str, Any]:
    """Tags, because the best changes and MLflow's parameters cannot. None removes one."""
    tags: dict[str, Any] = {}
    if best := ledger.best:
        tags |= {f"best.{name}": best.params.get(name, "") for name in ledger.space.names}
        tags["best_trial"] = best.number
    elif ledger.goal.objectives:
        tags["pareto_trials"] = json.dumps([trial.number for trial in ledger.front])
    elif ledger.was_limited:  # tighter limits may have left none
        tags |= dict.fromkeys(["best_trial", *(f"best.{name}" for name in ledger.space.names)])
    if ledger.was_limited:
        tags["limits"] = json.dumps(ledger.goal.limits, ensure_ascii=False)
    return tags


def files_of(ledger: Ledger) -> dict[str, Any]:
    """JSON data by file name."""
    if ledger.best:
        return {"best_params.json": ledger.best.params}
    front = [{"number": t.number, "params": t.params, "metrics": t.metrics} for t in ledger.front]
    return {"pareto_trials.json": front}


def hypervolume_series(
    ledger: Ledger, steps: Sequence[TrialRecord], stored_tags: Mapping[str, str]
) -> tuple[str, list[float], dict[str, str]]:
    """The metric's key, its value at each step, and the tag that states its reference point.

    All of a series must be measured from one point, with the whole front inside it. A resumed
    study that has outgrown the point, or has other limits, gets a further series.
    """
    goal, key, count = ledger.goal, "hypervolume", 1
    limits = json.loads(json.dumps(goal.limits))
    while stored := json.loads(stored_tags.get(f"{key}.measured", "null")):
        corner = goal.signs * [stored["from"][name] for name in goal.objectives]
        if stored["limits"] == limits and (goal.losses(ledger.front) < corner).all():
            break
        count += 1
        key = f"hypervolume_{count}"
    stored = stored or {"from": goal.reference(steps), "limits": limits}
    volumes = goal.hypervolumes(steps, stored["from"]).tolist()
    return key, volumes, {f"{key}.measured": json.dumps(stored, ensure_ascii=False)}
