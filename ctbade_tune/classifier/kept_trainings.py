"""Trainings after the search: run on its workers, and kept so that a resume pays for none twice."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import configuration_key
from ctbade_tune.errors import StudyError
from ctbade_tune.files import flush_to_disk
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import derive_rng
from ctbade_tune.study.executors.batch import run_all
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.trainer.adapter import as_trainer
from ctbade_tune.study.trial import Trial, TrialOutcome, TrialRequest


def kept_root(result: Result) -> Path:
    return result.run_dir / "trials" / "retrained"


def kept_folder(result: Result, purpose: str, params: Params, number: int) -> Path:
    key = hashlib.sha256(configuration_key(params).encode()).hexdigest()[:12]
    return kept_root(result) / f"{purpose}-{key}-{number}"


def train_into(
    jobs: Mapping[Path, dict[str, Any]],
    train: Callable[[dict[str, Any], Trial], float],
    workers: Workers,
    seed: int,
) -> Iterator[tuple[Path, TrialOutcome]]:
    """Each job has its "params". Its folder appears whole, with what `train` has written."""
    folders, tickets = list(jobs), []
    for number, (folder, job) in enumerate(jobs.items()):
        staging = folder.with_name(f"{folder.name}.partial")
        shutil.rmtree(staging, ignore_errors=True)
        own_seed = int(derive_rng(seed, folder.name).integers(2**31))
        tickets.append(TrialRequest(number, job, own_seed, staging, -1, None, []))
    with closing(workers.executor(as_trainer(train))) as executor:
        for ending in run_all(executor, tickets):
            folder = folders[ending.number]
            if ending.state == "failed":
                raise StudyError(
                    f"retraining {jobs[folder]['params']} failed. The study is safe; once the "
                    f"cause is mended, run the same call again.\n{ending.error}"
                )
            if (staging := tickets[ending.number].directory).exists():
                _move_whole(staging, folder)
            yield folder, ending


def _move_whole(staging: Path, folder: Path) -> None:
    for path in staging.iterdir():
        flush_to_disk(path)
    shutil.rmtree(folder, ignore_errors=True)
    staging.rename(folder)
