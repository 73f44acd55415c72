"""Trainings after the search run on its workers, and are kept so that none is paid for twice."""

from __future__ import annotations

import hashlib
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import configuration_key
from ctbade_tune.errors import StudyError, TrialStopped
from ctbade_tune.files import DISK_FULL, flush_to_disk
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import derive_rng
from ctbade_tune.study.executors.batch import run_all
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.storage.folder import disk_is_full
from ctbade_tune.study.trainer.adapter import as_trainer
from ctbade_tune.study.trial import Trial, TrialRequest
from ctbade_tune.vision.runner import Runner

# A retraining has one of these purposes, which begin the name of its folder.
FURTHER_FOLD, FRESH_SEED, REFIT = "fold", "held-out", "refit"
DIVERGED = "diverged"  # The folder of a retraining that diverged holds only this file.

_LEAST_OF_ITS_TIME = 0.6  # An optional training is not begun with less than this of its estimate.

_log = logging.getLogger("ctbade_tune")


class Retraining(NamedTuple):
    """A retraining is written to `folder`. `number` is its fold, or else counts the repeats.

    Without an `is_essential` one there is no model, so it runs however late it is. An `is_extra`
    one only improves the model, and runs if there is time.
    """

    folder: Path
    params: Params
    purpose: str
    number: int
    is_essential: bool = False
    seconds: float = 0.0  # This is the budget's estimate.
    is_extra: bool = False


def retrained_root(result: Result) -> Path:
    return result.run_dir / "trials" / "retrained"


def key_of(params: Params) -> str:
    """Return the part of a retraining's folder name that stands for its configuration."""
    return hashlib.sha256(configuration_key(params).encode()).hexdigest()[:12]


def retrain(
    runner: Runner, result: Result, workers: Workers, jobs: Sequence[Retraining]
) -> Iterator[Retraining]:
    """Run the jobs, and yield each as it ends.

    A job's folder appears whole, or not at all.
    """
    if not jobs:
        return
    requests = []
    for number, job in enumerate(jobs):
        staging = job.folder.with_name(f"{job.folder.name}.partial")
        shutil.rmtree(staging, ignore_errors=True)
        seed = int(derive_rng(result.seed, job.folder.name).integers(2**31))
        order = job._asdict() | {"folder": None}
        requests.append(TrialRequest(number, order, seed, staging, -1, None, []))
    with closing(workers.executor(as_trainer(partial(_train, runner)))) as executor:
        for outcome in run_all(executor, requests):
            job, staging = jobs[outcome.number], requests[outcome.number].directory
            if outcome.state == "failed":
                if any(f"[Errno {number}]" in str(outcome.error) for number in DISK_FULL):
                    raise disk_is_full(result.run_dir)
                raise StudyError(
                    f"retraining {job.params} failed. The study is safe; once the cause is "
                    f"mended, run the same call again.\n{outcome.error}"
                )
            if staging.exists():
                for path in staging.rglob("*"):
                    flush_to_disk(path)
                shutil.rmtree(job.folder, ignore_errors=True)
                staging.rename(job.folder)
            yield job


def _train(runner: Runner, order: dict[str, Any], trial: Trial) -> float:
    """Run one job on a worker. It writes nothing if the time or the device's memory runs out."""
    if order["is_essential"]:
        runner = runner.without_deadline()
    if runner.allowance.until_the_deadline().seconds < _LEAST_OF_ITS_TIME * order["seconds"]:
        return 0.0
    folds = {FURTHER_FOLD: [order["number"]], FRESH_SEED: range(runner.scored_folds), REFIT: None}
    try:
        training = runner.train_on(folds[order["purpose"]], order["params"], trial.seed)
    except FloatingPointError:
        (trial.directory / DIVERGED).touch()
    except (MemoryError, TrialStopped) as error:
        _log.warning("the model does without one further training: %s", error)
    else:
        runner.save(training, trial.directory)
    return 0.0
