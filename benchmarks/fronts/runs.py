"""Who is compared, and one run of each. A cost is known only once its training has ended."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

from benchmarks.fronts.tasks import TRIALS, Costed, load_costed
from benchmarks.harness.tuners import DEFAULT, QUIET, Tuner, own_revision, peer_revision
from benchmarks.tuners.peers import optuna_study, suggest
from benchmarks.tuners.tasks import Meter, Params
from ctbade_tune import Trial, TrialStopped, tune
from ctbade_tune.search.stopping import StoppingRule
from ctbade_tune.search.surrogate.curves import rungs_of

SEEDS, STOPPING_SEEDS = 20, 100  # settings were chosen on seeds from 100 on
RULES = {
    "none": "without stopping",
    "ours": "with stopping",
    "oracle": "with an oracle's stopping",
}
BOTH = {"loss": "minimize", "cost": "minimize"}


def ours(meter: Meter, costed: Costed, seed: int, goal: str) -> None:
    def train(params: Params, trial: Trial) -> Any:
        loss = meter.train(params)
        trial.log(cost=costed.cost(params))
        return {"loss": loss} if goal == "front" else loss

    options = {"direction": BOTH} if goal == "front" else {"limits": {"cost": (None, costed.limit)}}
    tune(train, meter.space, n_trials=TRIALS, seed=seed, **options, **QUIET)


def ours_stopping(meter: Meter, costed: Costed, seed: int, rule: str) -> None:
    """The `rule` is one of `RULES`."""

    def is_dominated(params: Params) -> bool:
        loss, cost = min(costed.task.curve(params)), costed.cost(params)
        return any(c.seen <= loss and costed.cost(c.params) <= cost for c in meter.completions)

    def train(params: Params, trial: Trial) -> dict[str, float]:
        errors = []
        for epoch, error in meter.epochs(params):
            errors.append(error)
            trial.report(error, epoch)
            if rule == "oracle" and epoch == rungs_of(costed.epochs)[0] and is_dominated(params):
                raise TrialStopped
        return {"loss": min(errors), "cost": costed.cost(params)}

    budget = TRIALS if rule == "none" else TRIALS // 2
    options = {
        "total_epochs": budget * costed.epochs,
        "max_epochs": None if rule == "none" else costed.epochs,
    }
    with (
        patch.object(StoppingRule, "thresholds", lambda *_: [])
        if rule == "oracle"
        else nullcontext()
    ):
        tune(train, meter.space, direction=BOTH, seed=seed, **options, **QUIET)


def optuna(meter: Meter, costed: Costed, seed: int, goal: str, sampler: str) -> None:
    def objective(trial: Any) -> Any:
        params = suggest(trial, meter.space)
        loss, cost = meter.train(params), costed.cost(params)
        if math.isnan(loss):  # diverged; Optuna learns nothing from NaN
            loss = 1.0
        if goal == "front":
            return loss, cost
        trial.set_constraint("cost", cost - costed.limit)
        return loss

    study = optuna_study(sampler, seed, objectives=2 if goal == "front" else 1)
    study.optimize(objective, n_trials=TRIALS)


def run_once(task: str, seed: int, drive: Callable[..., None], **settings: Any) -> dict[str, Any]:
    """`trained` has a row for each whole training: the loss seen, cost, true loss, and spent."""
    costed = load_costed(task)
    meter = Meter(costed.task, seed)
    own_seconds, _ = meter.time(partial(drive, meter, costed, seed, **settings))
    rows = [[c.seen, costed.cost(c.params), c.truth, c.spent] for c in meter.completions]
    return {"trained": rows, "own_seconds": own_seconds, "trials": len(meter.tried)}


def peer_tuners(goal: str) -> list[Tuner]:
    peer = partial(
        Tuner.of, run=run_once, drive=optuna, revision=peer_revision("optuna"), goal=goal
    )
    return [
        peer("Optuna TPE", seeds=SEEDS, sampler="TPESampler"),
        peer("Optuna NSGA-II", seeds=SEEDS, sampler="NSGAIISampler"),
        peer("random", seeds=SEEDS, sampler="RandomSampler"),
        peer("Optuna GP", seeds=3, sampler="GPSampler"),
    ]


def own_tuner(goal: str) -> Tuner:
    return Tuner.of(DEFAULT, run_once, own_revision(), SEEDS, drive=ours, goal=goal)


def stopping_tuners() -> list[Tuner]:
    return [
        Tuner.of(label, run_once, own_revision(), STOPPING_SEEDS, drive=ours_stopping, rule=rule)
        for rule, label in RULES.items()
    ]
