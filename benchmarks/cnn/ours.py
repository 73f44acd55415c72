"""Our strategies through the public API, and the default with one part taken out."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cnn.scoring import Regrets
from benchmarks.cnn.tasks import MARKS, Meter, Params, Task, load_task
from ctbade_tune import Trial, tune
from ctbade_tune.search.operators import latin_hypercube
from ctbade_tune.search.screened.search import ScreenedSearch

_SEARCH = "ctbade_tune.search"
_MINUTE = 60.0  # on the study's clock, a usual training


def _without(part: str) -> Any:
    def hypercube(search: Any, rng: np.random.Generator) -> np.ndarray:
        return latin_hypercube(rng, 4, len(search._space))

    return {
        "stopping": patch(f"{_SEARCH}.stopping.StoppingRule.thresholds", lambda *_: []),
        "middle": patch.object(ScreenedSearch, "first_points", hypercube),
        "track": patch.object(ScreenedSearch, "track_figures", lambda _: {"F": 0.6, "CR": 0.8}),
    }[part]


def _prior(task: Task, fifth: str, seed: int) -> Params:
    """A run of the best or the worst fifth by test score; each seed has its own."""
    ranked = np.argsort(task.regrets if fifth == "best" else -task.regrets, kind="stable")
    return task.runs[np.random.default_rng(seed).choice(ranked[: len(ranked) // 5])].params


def run_ours(
    name: str,
    seed: int,
    unit: str,
    without: str | None = None,
    prior: str | None = None,
) -> Regrets:
    """The search does not look at the size of its budget, so a study's start is a smaller one's."""
    task = load_task(name)
    if unit not in Meter(task).spent:
        return {}
    meter, spent = Meter(task), []

    def train(params: Params, trial: Trial) -> float:
        try:
            errors = []
            for epoch, error in meter.epochs(params):
                errors.append(error)
                trial.report(error, epoch)
            return min(errors)
        finally:
            spent.append(meter.spent[unit])

    options: dict[str, Any] = {"prior": _prior(task, prior, seed)} if prior else {}
    with ExitStack() as altered:
        if unit == "seconds":
            options["timeout"] = MARKS[-1] * _MINUTE
            altered.enter_context(patch("time.monotonic", lambda: meter.spent[unit] * _MINUTE))
            altered.enter_context(patch("gc.collect"))  # which follows every long trial
        else:
            options["total_epochs"] = MARKS[-1] * task.epochs
        if without:
            altered.enter_context(_without(without))
        result = tune(
            train, task.space, max_epochs=task.epochs,
            seed=seed, tracking=False, progress=False, **options,
        )  # fmt: skip

    def recommended(budget: int) -> int | None:
        so_far = replace(result, trials=result.trials[: np.searchsorted(spent, budget, "right")])
        return task.look_up(so_far.recommended_trial.params) if so_far.best_trials(1) else None

    best_looking = [meter.regret(meter.best_looking(unit, budget)) for budget in MARKS]
    return {unit: [meter.regret(recommended(b)) for b in MARKS], "best-looking": best_looking}
