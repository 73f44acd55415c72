"""These functions convert this library's and Optuna's trials to one form, `EarlierTrial`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ctbade_tune.core.direction import SIGNS, Direction, Directions
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.records import TrialRecord

NO_SCORE = "with no score"


@dataclass(frozen=True)
class EarlierTrial:
    label: str  # how the user finds it, such as "line 7"
    params: Mapping[str, Any]  # values, or text that spells them
    loss: float = math.nan
    metrics: Mapping[str, float] = field(default_factory=dict)
    flaw: str | None = None  # why it cannot be used


def of_records(
    records: Iterable[TrialRecord], direction: Directions, goal: Goal
) -> list[EarlierTrial]:
    """Return the records as earlier trials.

    They are scored by the new study's first objective if they logged it, and otherwise by their
    own.
    """
    records, own = list(records), Goal(direction, {})
    wanted = next(iter(goal.objectives), None)
    other = wanted not in list(own.objectives)[:1] and any(
        wanted in record.metrics for record in records
    )

    def loss(record: TrialRecord) -> float:
        if not other or record.state == "failed":
            return record.loss(own.first)
        return SIGNS[goal.first] * record.metrics.get(str(wanted), math.nan)

    return [
        EarlierTrial(f"trial {record.number}", record.params, loss(record), record.metrics)
        for record in records
    ]


def of_optuna(study: Any) -> list[EarlierTrial]:
    """Return an Optuna study's trials, scored by its first objective.

    A pruned trial is scored by its last report.
    """
    direction: Direction = study.directions[0].name.lower()
    return [
        EarlierTrial(
            f"trial {trial.number}",
            trial.params,
            SIGNS[direction] * trial.values[0] if trial.values else math.nan,
        )
        for trial in study.get_trials(deepcopy=False)
    ]
