"""From `tune`'s arguments to an executor."""

from __future__ import annotations

import io
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from ctbade_tune.checks import check_seconds, check_whole, missing_extra
from ctbade_tune.study.executors.base import Executor, InProcess
from ctbade_tune.study.executors.local import LocalWorkers
from ctbade_tune.study.running import Train


@dataclass(frozen=True)
class Workers:
    """Where trainings run, in the keywords of `tune`."""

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

    def executor(self, train: Train) -> Executor:
        count, timeout = self.n_workers, self.trial_timeout
        if self.client is not None:
            dask: Executor = _cluster().DaskWorkers(
                self.client, _pack(train, False), count, timeout, self.resources
            )
            return dask
        if count is None and timeout is None:
            return InProcess(train)
        return LocalWorkers(_pack(train, True), count or 1, timeout)


def _cluster() -> Any:
    try:
        from ctbade_tune.study.executors import cluster
    except ImportError as error:
        raise missing_extra("dask", "client=") from error
    return cluster


class _SharedDiskPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends a whole read-only memory map as its file's name, so that workers share its pages."""

    def reducer_override(self, obj: Any) -> Any:
        whole = isinstance(obj, np.memmap) and not isinstance(obj.base, np.ndarray | None)
        if whole and obj.mode == "r" and obj.filename and obj.flags.c_contiguous:
            return np.memmap, (obj.filename, obj.dtype, "r", obj.offset, obj.shape)
        return super().reducer_override(obj)


def _pack(train: Train, shared_disk: bool) -> bytes:
    packed = io.BytesIO()
    try:
        (_SharedDiskPickler if shared_disk else cloudpickle.Pickler)(packed).dump(train)
    except Exception as error:
        raise TypeError(
            f"the training function cannot be sent to a worker ({error}); create locks, open "
            "files and connections inside it"
        ) from error
    return packed.getvalue()
