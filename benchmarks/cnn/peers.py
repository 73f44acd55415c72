"""Optuna, DEHB, SMAC3 and Syne Tune, at their defaults unless a comment says otherwise."""

from __future__ import annotations

import math
import tempfile
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cnn.tasks import Meter, Params
from benchmarks.tuners.peers import optuna_study, suggest
from ctbade_tune import Choice, Float

WORST = 1.0  # the error told for a diverged training, to tuners that take no NaN


def first_rung(meter: Meter) -> int:
    """Of successive halving by thirds: three rungs, with the last a whole training."""
    return max(meter.max_epochs // 9, 1)


def optuna(meter: Meter, seed: int, sampler: str, pruner: str) -> None:
    from optuna import TrialPruned

    def objective(trial: Any) -> float:
        errors = []
        for epoch, error in meter.epochs(suggest(trial, meter.space)):
            if math.isnan(error):
                return WORST
            errors.append(error)
            trial.report(error, epoch)
            if epoch < meter.max_epochs and trial.should_prune():
                raise TrialPruned
        return min(errors)

    study = optuna_study(sampler, seed, pruner, meter.max_epochs, first_rung(meter))
    while not meter.exhausted:
        study.optimize(objective, n_trials=1)


def _decoded(space: dict[str, Any], config: Any) -> Params:
    """Ordered choices are indexes for every tuner alike."""
    return {
        name: kind.values[config[name]] if getattr(kind, "ordered", False) else config[name]
        for name, kind in space.items()
    }


def _config_space(meter: Meter, seed: int) -> Any:
    import ConfigSpace

    space = ConfigSpace.ConfigurationSpace(seed=seed)
    for name, kind in meter.space.items():
        if not isinstance(kind, Choice):
            make = ConfigSpace.Float if isinstance(kind, Float) else ConfigSpace.Integer
            space.add(make(name, (kind.low, kind.high), log=kind.log))
        elif kind.ordered:
            space.add(ConfigSpace.Integer(name, (0, kind.levels - 1)))
        else:
            space.add(ConfigSpace.Categorical(name, kind.values))
    return space


class _Checkpoints:
    """A promoted configuration continues its training, and pays only for the new epochs."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._trainings = meter, {}
        self._free_calls = 0

    @property
    def done(self) -> bool:
        """Also where the tuner asks for nothing but what it has already paid for."""
        return self._meter.exhausted or self._free_calls > 500

    def error(self, config: Any, fidelity: float) -> float:
        params, length = _decoded(self._meter.space, config), round(fidelity)
        epochs, errors = self._trainings.setdefault(repr(params), (self._meter.epochs(params), []))
        self._free_calls = self._free_calls + 1 if len(errors) >= length else 0
        while len(errors) < length:
            errors.append(next(epochs, (0, math.nan))[1])
        return float(np.nan_to_num(np.min(errors[:length]), nan=WORST))


def dehb(meter: Meter, seed: int) -> None:
    from dehb import DEHB

    warnings.simplefilter("ignore", DeprecationWarning)
    trainings = _Checkpoints(meter)
    with tempfile.TemporaryDirectory() as folder:
        search = DEHB(
            cs=_config_space(meter, seed), min_fidelity=first_rung(meter), eta=3, seed=seed,
            max_fidelity=meter.max_epochs, n_workers=1, output_path=folder, save_freq=None,
            log_level="ERROR",
        )  # fmt: skip
        while not trainings.done:
            job = search.ask()
            error = trainings.error(job["config"], job["fidelity"])
            search.tell(job, {"fitness": error, "cost": job["fidelity"]})


def smac(meter: Meter, seed: int) -> None:
    from smac import MultiFidelityFacade, Scenario
    from smac.runhistory import TrialValue

    warnings.simplefilter("ignore")
    trainings = _Checkpoints(meter)
    with tempfile.TemporaryDirectory() as folder:
        scenario = Scenario(
            _config_space(meter, seed), deterministic=True, seed=seed, min_budget=first_rung(meter),
            max_budget=meter.max_epochs, output_directory=Path(folder),
        )  # fmt: skip
        search = MultiFidelityFacade(scenario, None, logging_level=False, overwrite=True)
        while not trainings.done:
            job = search.ask()
            search.tell(job, TrialValue(trainings.error(job.config, job.budget)), save=False)


def asha_cqr(meter: Meter, seed: int) -> None:
    from syne_tune import config_space
    from syne_tune.backend.trial_status import Trial
    from syne_tune.optimizer.baselines import ASHACQR

    def domain(kind: Any) -> Any:
        if isinstance(kind, Choice):
            values = list(kind.values)
            ordered = config_space.randint(0, len(values) - 1)
            return ordered if kind.ordered else config_space.choice(values)
        make = config_space.loguniform if isinstance(kind, Float) else config_space.randint
        return make(kind.low, kind.high)

    warnings.simplefilter("ignore")
    np.random.seed(seed)  # noqa: NPY002 (it draws from NumPy's global generator too)
    # It first judges at an eighth of a training, as our rule does.
    scheduler = ASHACQR(
        {name: domain(kind) for name, kind in meter.space.items()}, "error", "epoch",
        meter.max_epochs, random_seed=seed, grace_period=max(round(meter.max_epochs / 8), 1),
    )  # fmt: skip
    number = 0
    while not meter.exhausted and (suggestion := scheduler.suggest()):
        trial, number = Trial(number, suggestion.config, datetime.now()), number + 1
        scheduler.on_trial_add(trial)
        for epoch, error in meter.epochs(_decoded(meter.space, trial.config)):
            result = {"epoch": epoch, "error": WORST if math.isnan(error) else error}
            if scheduler.on_trial_result(trial, result) == "STOP":
                break
        scheduler.on_trial_remove(trial)
