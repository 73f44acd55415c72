"""This module chooses an executor from the arguments of `tune`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

from ctbade_tune.core.checks import check_seconds, check_whole, missing_extra
from ctbade_tune.study.executors.base import Executor, InProcess
from ctbade_tune.study.executors.devices import visible_gpus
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
            self._check_local_resources(self.resources)
        if self.client is None and sys.platform == "win32" and any(astuple(self)):
            raise ValueError("n_workers and trial_timeout need Linux or macOS; on Windows use WSL")

    def _check_local_resources(self, resources: Mapping[str, Any]) -> None:
        if not isinstance(resources, Mapping) or resources.keys() != {"GPU"}:
            raise ValueError(
                f"resources={resources!r} applies to a Dask cluster, so also pass client=; local "
                "workers take only a number of GPUs, as in {'GPU': 2}"
            )
        check_whole("resources['GPU']", resources["GPU"])
        if (needed := resources["GPU"] * (self.n_workers or 1)) > (count := len(visible_gpus())):
            raise ValueError(
                f"resources={resources!r} and n_workers={self.n_workers} need {needed} GPUs, and "
                f"{count} are visible here; lower one of them, or pass a Dask client="
            )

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
        gpus = int(self.resources["GPU"]) if self.resources else None
        if count is None and timeout is None and gpus is None:
            return InProcess(trainer.training_function)
        job = Job(pack(trainer, True), ProcessSnapshot.of_this_process())
        return LocalWorkers(job, count or 1, timeout, gpus)


def _cluster() -> Any:
    """Import and return the Dask executor's module, which needs the `dask` extra."""
    try:
        from ctbade_tune.study.executors import cluster
    except ImportError as error:
        raise missing_extra("dask", "client=") from error
    return cluster
