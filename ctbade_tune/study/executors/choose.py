"""This module chooses an executor from the arguments of `tune`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ctbade_tune.core.checks import check_seconds, check_whole, missing_extra
from ctbade_tune.study.executors.base import Executor, InProcess
from ctbade_tune.study.executors.local import LocalWorkers
from ctbade_tune.study.executors.packing import pack
from ctbade_tune.study.executors.snapshot import ProcessSnapshot
from ctbade_tune.study.executors.worker import Job
from ctbade_tune.study.trainer.protocol import Trainer


@dataclass(frozen=True)
class Workers:
    """These are the keywords of `tune` that say where trials run."""

    n_workers: int | None = None
    trial_timeout: float | None = None
    client: Any = None
    resources: Mapping[str, float] | None = None

    def check(self) -> None:
        check_whole("n_workers", self.n_workers)
        check_seconds("trial_timeout", self.trial_timeout)
        if self.client is not None:
            _cluster().check_cluster(self.client, self.resources)
        elif self.resources:
            raise ValueError(
                f"resources={self.resources!r} applies to a Dask cluster; also pass client="
            )
        elif sys.platform == "win32" and (self.n_workers or self.trial_timeout):
            raise ValueError("n_workers and trial_timeout need Linux or macOS; on Windows use WSL")

    def executor(self, trainer: Trainer) -> Executor:
        count, timeout = self.n_workers, self.trial_timeout
        if self.client is not None:
            dask: Executor = _cluster().DaskWorkers(
                self.client,
                Job(pack(trainer, False), ProcessSnapshot.of_this_process()),
                count,
                timeout,
                self.resources,
            )
            return dask
        if count is None and timeout is None:
            return InProcess(trainer.training_function)
        return LocalWorkers(
            Job(pack(trainer, True), ProcessSnapshot.of_this_process()), count or 1, timeout
        )


def _cluster() -> Any:
    """Import and return the Dask executor's module, which needs the `dask` extra."""
    try:
        from ctbade_tune.study.executors import cluster
    except ImportError as error:
        raise missing_extra("dask", "client=") from error
    return cluster
