"""Three tuners on one real CNN: `ImageTrainer` on covid-xray, at equal epochs."""

from __future__ import annotations

import argparse
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np

from benchmarks.common import SHARED, cached, publish, table
from benchmarks.tuners.ours import QUIET
from benchmarks.tuners.peers import optuna_study, suggest
from benchmarks.tuners.runs import DEFAULT, own_revision
from ctbade_tune import tune
from ctbade_tune.vision import ImageSet, ImageTrainer, load_images
from ctbade_tune.vision.metrics import auc

SIZE, EPOCHS, TRAININGS, SEEDS = 48, 9, 10, 5


@cache
def images() -> ImageSet:
    return load_images(SHARED / "data" / "covid-xray", SIZE)


class OutOfEpochs(Exception):
    pass


def run(tuner: str, seed: int) -> dict[str, float]:
    """Each seed has its own split, and every tuner gets the same one."""
    trainer = ImageTrainer(images(), max_epochs=EPOCHS, split_seed=seed)
    complete: list[Any] = []

    def train(params: dict[str, Any], training_seed: int, report: Any) -> float:
        complete.append(trainer.workbench.train(params, training_seed, report))
        return complete[-1].score

    if tuner == "Optuna TPE, Hyperband":
        with suppress(OutOfEpochs):
            with_hyperband(train, trainer.space, seed)
    else:
        tune(
            lambda params, trial: train(params, trial.seed, trial.report), trainer.space,
            total_epochs=EPOCHS * TRAININGS, max_epochs=EPOCHS, direction="maximize", seed=seed,
            strategy="screened" if tuner == DEFAULT else "random", **QUIET,
        )  # fmt: skip
    best, test = max(complete, key=lambda trained: trained.score), trainer.splits.test
    probabilities = trainer.workbench.classifier(best.members).predict_proba(images().images[test])
    return {"validation": best.score, "test": auc(images().labels[test], probabilities)}


def with_hyperband(train: Any, space: dict[str, Any], seed: int) -> None:
    import optuna

    spent = 0

    def objective(trial: optuna.Trial) -> float:
        def report(score: float, epoch: int) -> None:
            nonlocal spent
            spent += 1
            if spent > EPOCHS * TRAININGS:
                raise OutOfEpochs
            trial.report(-score, epoch)
            if epoch < EPOCHS and trial.should_prune():
                raise optuna.TrialPruned

        return -train(suggest(trial, space), 1000 * seed + trial.number, report)

    optuna_study("TPESampler", seed, "hyperband", EPOCHS).optimize(
        objective, catch=FloatingPointError
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    processes, rows, ours = parser.parse_args().processes, [], own_revision()
    revisions = {DEFAULT: ours, "Optuna TPE, Hyperband": version("optuna"), "random": ours}
    for tuner, revision in revisions.items():
        jobs = {f"cnn/{tuner}-{revision}/{s}": partial(run, tuner, s) for s in range(SEEDS)}
        runs = list(cached(jobs, processes).values())
        scores = [[each[side] for each in runs] for side in ("validation", "test")]
        rows.append([tuner, *(f"{np.mean(s):.3f} ± {np.std(s, ddof=1):.3f}" for s in scores)])
    publish("benchmarks.md", "cnn", table(["tuner", "validation AUC", "test AUC"], rows))
