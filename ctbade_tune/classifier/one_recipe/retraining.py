"""A configuration trained again: on a fresh seed, or on the validation images too."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.classifier.kept_trainings import kept_folder, kept_root, train_into
from ctbade_tune.core.parameters import Params
from ctbade_tune.results.result import Result
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.trial import Trial, TrialOutcome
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
        self._runner, self._result, self._workers, self._say = runner, result, workers, say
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
            self._train(missing)
        return [self._runner.load(folder) for folder in folders]

    def remove_unused(self) -> None:
        for folder in set(kept_root(self._result).glob("*")) - self._used:
            shutil.rmtree(folder, ignore_errors=True)

    def _folder(self, job: Retraining) -> Path:
        purpose, params = "refit" if job.refit else "held-out", self._runner.defaults | job.params
        return kept_folder(self._result, purpose, params, job.repeat)

    def _train(self, jobs: dict[Path, Retraining]) -> None:
        given = {folder: job._asdict() for folder, job in jobs.items()}
        endings = train_into(
            given, partial(_retrain, self._runner), self._workers, self._result.seed
        )
        for count, (folder, ending) in enumerate(endings, 1):
            self._say(f"retraining {count} of {len(jobs)}: {self._describe(jobs[folder], ending)}")

    def _describe(self, job: Retraining, ending: TrialOutcome) -> str:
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
