"""Optuna and DEHB, at their defaults unless a comment says otherwise."""

from __future__ import annotations

import tempfile
import warnings
from typing import Any

from benchmarks.tuners.tasks import EPOCHS, TRIALS, Meter, Params
from ctbade_tune import Choice, Float, Int


def suggest(trial: Any, space: dict[str, Any]) -> Params:
    """Our space, asked of an Optuna trial."""
    params: Params = {}
    for name, kind in space.items():
        if any(params.get(parent) not in ok for parent, ok in (kind.when or {}).items()):
            continue
        if isinstance(kind, Choice) and kind.ordered:
            params[name] = kind.values[trial.suggest_int(name, 0, len(kind.values) - 1)]
        elif isinstance(kind, Choice):
            params[name] = trial.suggest_categorical(name, kind.values)
        else:
            ask = trial.suggest_int if isinstance(kind, Int) else trial.suggest_float
            params[name] = ask(name, kind.low, kind.high, log=kind.log)
    return params


def optuna_study(
    sampler: str,
    seed: int,
    pruner: str | None = None,
    epochs: int = EPOCHS,
    first_rung: int = 1,
    objectives: int = 1,
) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    if sampler == "CTbADESampler":
        from ctbade_tune.integrations.optuna import CTbADESampler as make_sampler
    else:
        make_sampler = getattr(optuna.samplers, sampler)
    # With its default of 50, NSGA-II would not get past its random first generation.
    options = {"population_size": 10} if sampler == "NSGAIISampler" else {}
    pruners = {
        None: optuna.pruners.NopPruner(),
        "hyperband": optuna.pruners.HyperbandPruner(first_rung, epochs, reduction_factor=3),
        # It first judges at an eighth of a training, as our rule does.
        "median": optuna.pruners.MedianPruner(n_warmup_steps=epochs // 8),
    }
    # Hyperband picks brackets by the study's name, so a fixed name makes runs repeatable.
    return optuna.create_study(
        sampler=make_sampler(seed=seed, **options),
        pruner=pruners[pruner],
        study_name=f"seed-{seed}",
        directions=["minimize"] * objectives,
    )


def optuna_whole(meter: Meter, seed: int, sampler: str) -> None:
    study = optuna_study(sampler, seed)
    study.optimize(lambda trial: meter.train(suggest(trial, meter.space)), n_trials=TRIALS)


def optuna_stopping(meter: Meter, seed: int, sampler: str, pruner: str) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        errors = []
        for epoch, error in meter.epochs(suggest(trial, meter.space)):
            errors.append(error)
            trial.report(error, epoch)
            if epoch < EPOCHS and trial.should_prune():
                raise optuna.TrialPruned
        return min(errors)

    study = optuna_study(sampler, seed, pruner)
    while not meter.out_of_epochs:
        study.optimize(objective, n_trials=1)


def dehb_stopping(meter: Meter, seed: int) -> None:
    import ConfigSpace
    from dehb import DEHB

    warnings.simplefilter("ignore", DeprecationWarning)
    space = ConfigSpace.ConfigurationSpace(seed=seed)
    for name, kind in meter.space.items():
        make = ConfigSpace.Float if isinstance(kind, Float) else ConfigSpace.Integer
        space.add(make(name, (kind.low, kind.high), log=kind.log))
    trainings: dict[str, tuple[Any, list[float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        search = DEHB(
            cs=space, min_fidelity=1, max_fidelity=EPOCHS, eta=3, n_workers=1, seed=seed,
            output_path=folder, save_freq=None, log_level="ERROR",
        )  # fmt: skip
        while not meter.out_of_epochs:
            job = search.ask()
            params, length = dict(job["config"]), round(job["fidelity"])
            # A promoted configuration continues its training and pays only for the new epochs.
            epochs, errors = trainings.setdefault(repr(params), (meter.epochs(params), []))
            while len(errors) < length:
                errors.append(next(epochs)[1])
            search.tell(job, {"fitness": min(errors[:length]), "cost": length})
