"""Trainings after the search: run on its workers, and kept so that a resume pays for none twice."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import configuration_key
from ctbade_tune.errors import StudyError
from ctbade_tune.files import flush_to_disk
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import derive_rng
from ctbade_tune.study.executors.batch import run_all
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.trainer.adapter import as_trainer
from ctbade_tune.study.trial import Ending, Ticket, Trial
from ctbade_tune.vision.models.description import DESCRIPTION
from ctbade_tune.vision.training.runner import Trained, TrainingRunner

_DIVERGED = "diverged"


class Retraining(NamedTuple):
    params: Params
    repeat: int
    refit: bool = False  # on the validation images too


class Retrainings:
    def __init__(
        self, runner: TrainingRunner, result: Result, workers: Workers, say: Callable[[str], None]
    ) -> None:
        self._runner, self._seed, self._workers, self._say = runner, result.seed, workers, say
        self._root = result.run_dir / "trials" / "retrained"
        self._used: set[Path] = set()

    def get(self, wanted: Sequence[Retraining]) -> list[Trained | None]:
        """The outcome of each, or None where it diverged."""
        folders = [self._folder(each) for each in wanted]
        self._used.update(folders)
        missing = {
            folder: each
            for folder, each in zip(folders, wanted, strict=True)
            if not any((folder / name).exists() for name in (DESCRIPTION, _DIVERGED))
        }
        if missing:
            self._train(list(missing.values()))
        return [self._runner.load(folder) for folder in folders]

    def remove_unused(self) -> None:
        for folder in set(self._root.glob("*")) - self._used:
            shutil.rmtree(folder, ignore_errors=True)

    def _folder(self, job: Retraining) -> Path:
        configuration = configuration_key(self._runner.defaults | job.params)
        key = hashlib.sha256(configuration.encode()).hexdigest()[:12]
        return self._root / f"{'refit' if job.refit else 'held-out'}-{key}-{job.repeat}"

    def _train(self, jobs: list[Retraining]) -> None:
        tickets = [self._ticket(number, job) for number, job in enumerate(jobs)]
        trainer = as_trainer(partial(_retrain, self._runner))
        with closing(self._workers.executor(trainer)) as executor:
            for count, ending in enumerate(run_all(executor, tickets), 1):
                job = jobs[ending.number]
                if ending.state == "failed":
                    raise StudyError(
                        f"retraining {job.params} failed. The study is safe; once the cause is "
                        f"mended, run the same call again.\n{ending.error}"
                    )
                _move_whole(tickets[ending.number].directory, self._folder(job))
                self._say(f"retraining {count} of {len(jobs)}: {self._describe(job, ending)}")

    def _ticket(self, number: int, job: Retraining) -> Ticket:
        folder = self._folder(job)
        staging = folder.with_name(f"{folder.name}.partial")
        shutil.rmtree(staging, ignore_errors=True)
        seed = int(derive_rng(self._seed, folder.name).integers(2**31))
        return Ticket(number, job._asdict(), seed, staging, -1, None, [])

    def _describe(self, job: Retraining, ending: Ending) -> str:
        if (self._folder(job) / _DIVERGED).exists():
            return "diverged"
        if job.refit:
            return "refitted with the validation images"
        return f"validation {self._runner.metric} {ending.value:.4f}"


def _retrain(runner: TrainingRunner, job: dict[str, Any], trial: Trial) -> float:
    """Runs on a worker. Gives the validation score, or 0 where there is none."""
    train = runner.train_on_all if job["refit"] else runner.train
    try:
        trained = train(job["params"], trial.seed)
    except FloatingPointError:
        (trial.directory / _DIVERGED).touch()
        return 0.0
    runner.save(trained, trial.directory)
    return 0.0 if job["refit"] else trained.score


def _move_whole(staging: Path, folder: Path) -> None:
    for path in staging.iterdir():
        flush_to_disk(path)
    shutil.rmtree(folder, ignore_errors=True)
    staging.rename(folder)
