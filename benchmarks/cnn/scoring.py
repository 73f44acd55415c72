"""One run of one tuner on one table, as the regret at a few budgets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from benchmarks.cnn.tasks import MARKS, Meter, load_task

Regrets = dict[str, list[float]]  # by the unit of the budget, "epochs" or "seconds"


def run_peer(task: str, seed: int, drive: Callable[..., None], **settings: Any) -> Regrets:
    """A peer knows nothing of the budget, so one run serves both units."""
    meter = Meter(load_task(task))
    drive(meter, seed, **settings)
    return {
        unit: [meter.regret(meter.best_looking(unit, budget)) for budget in MARKS]
        for unit in meter.spent
    }
