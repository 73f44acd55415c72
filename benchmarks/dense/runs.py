"""Who is compared, and one run of each."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.dense.tasks import load_instance
from benchmarks.harness.cache import source_digest
from benchmarks.harness.tuners import DEFAULT, QUIET, Tuner, own_revision, peer_revision
from benchmarks.tuners.peers import optuna_study, suggest
from benchmarks.tuners.tasks import Meter
from ctbade_tune import tune
from ctbade_tune.core.space import Space

SEEDS, PRIOR_SEEDS, PRIOR_TRIALS = 5, 20, 15
TPE, GP, PLAIN, MIDDLE = "Optuna TPE", "Optuna GP", "CTbADE as published", "the untuned middle"


def _figures(meter: Meter) -> dict[str, float]:
    space = Space(meter.space)
    coordinates = np.array([space.encode(params) for params in meter.tried])[:, space.levels == 0]
    return {"regret": meter.regrets[-1], "on_bounds": np.isin(coordinates, [0, 1]).mean()}


def ours(name: str, seed: int, strategy: str) -> dict[str, float]:
    instance = load_instance(name, seed)
    meter = Meter(instance.task, seed)
    tune(meter.train, meter.space, n_trials=instance.trials, strategy=strategy, seed=seed, **QUIET)
    return _figures(meter)


def optuna(name: str, seed: int, sampler: str) -> dict[str, float]:
    instance = load_instance(name, seed)
    meter, study = Meter(instance.task, seed), optuna_study(sampler, seed)
    study.optimize(lambda trial: meter.train(suggest(trial, meter.space)), instance.trials)
    return _figures(meter)


def middle(name: str, seed: int) -> dict[str, float]:
    instance = load_instance(name, seed)
    space = Space(instance.task.space)
    return {"regret": instance.regret(space.decode(np.full(len(space), 0.5))), "on_bounds": 0}


def from_prior(name: str, seed: int, tuner: str) -> dict[str, float]:
    """The true regrets of the prior, and of the trial that looks best."""
    instance = load_instance(name, seed)
    meter = Meter(instance.task, seed)
    if tuner == TPE:
        study = optuna_study("TPESampler", seed)
        ordered = {n: k for n, k in meter.space.items() if getattr(k, "ordered", False)}
        indexes = {name: kind.values.index(instance.prior[name]) for name, kind in ordered.items()}
        study.enqueue_trial(instance.prior | indexes)
        study.optimize(lambda trial: meter.train(suggest(trial, meter.space)), PRIOR_TRIALS)
    else:
        options = {"n_trials": PRIOR_TRIALS, "prior": instance.prior, "seed": seed}
        tune(meter.train, meter.space, **options, **QUIET)
    return {"prior": meter.regrets[0], "regret": meter.regrets[-1]}


def _tuner(label: str, run: Any, revision: str, seeds: int = SEEDS, **settings: str) -> Tuner:
    tasks = source_digest("benchmarks/dense/tasks.py", "benchmarks/dense/nodules.*")
    return Tuner.of(label, run, f"{revision}-{tasks}", seeds, **settings)


def tuners() -> list[Tuner]:
    return [
        _tuner(DEFAULT, ours, own_revision(), strategy="screened"),
        _tuner(GP, optuna, peer_revision("optuna"), 1, sampler="GPSampler"),
        _tuner(TPE, optuna, peer_revision("optuna"), sampler="TPESampler"),
        _tuner(PLAIN, ours, own_revision(), strategy="ctbade"),
        _tuner(MIDDLE, middle, ""),
    ]


def prior_tuners() -> list[Tuner]:
    return [
        _tuner(DEFAULT, from_prior, own_revision(), PRIOR_SEEDS, tuner=DEFAULT),
        _tuner(TPE, from_prior, peer_revision("optuna"), tuner=TPE),
    ]
