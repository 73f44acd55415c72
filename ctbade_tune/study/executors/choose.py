"""From `tune`'s arguments to an executor."""

from __future__ import annotations

import io
import sys
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from ctbade_tune.checks import check_seconds, check_whole, missing_extra
from ctbade_tune.study.executors.base import Executor, InProcess
from ctbade_tune.study.executors.local import LocalWorkers
from ctbade_tune.study.running import Train


def choose_executor(
    train: Train,
    n_workers: int | None,
    trial_timeout: float | None,
    client: Any,
    resources: Mapping[str, float] | None,
) -> Executor:
    check_whole("n_workers", n_workers)
    check_seconds("trial_timeout", trial_timeout)
    if client is not None:
        try:
            from ctbade_tune.study.executors.cluster import DaskWorkers
        except ImportError as error:
            raise missing_extra("dask", "client=") from error
        return DaskWorkers(client, _pack(train, False), n_workers, trial_timeout, resources)
    if resources:
        raise ValueError(f"resources={resources!r} applies to a Dask cluster; also pass client=")
    if n_workers is None and trial_timeout is None:
        return InProcess(train)
    if sys.platform == "win32":
        raise ValueError("n_workers and trial_timeout need Linux or macOS; on Windows use WSL")
    return LocalWorkers(_pack(train, True), n_workers or 1, trial_timeout)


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
