"""This module is the part of a study that runs inside each Dask worker."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
from distributed import Reschedule, WorkerPlugin, get_worker

from ctbade_tune.files import WORKER_SCRATCH
from ctbade_tune.study.diagnostics.user_code import is_users_file
from ctbade_tune.study.executors.devices import (
    cores_per_trial,
    gpu_environment,
    thread_environment,
    visible_gpus,
)
from ctbade_tune.study.executors.worker import Job, Worker
from ctbade_tune.study.trial import TrialOutcome, TrialRequest

Files = dict[str, bytes]
# This maps a worker's address to its slot numbers, and to the number of slots on its machine.
SlotAssignment = Mapping[str, tuple[Sequence[int], int]]


def slots_of(threads: int, offered: Mapping[str, float], needed: Mapping[str, float]) -> int:
    """Return how many trials one Dask worker can run at once."""
    return min([threads, *(int(offered.get(name, 0) / need) for name, need in needed.items())])


class TrialHost(WorkerPlugin):
    """This plugin holds the training function, which Dask sends once to each worker that joins.

    Trials run in child processes, since Dask can neither kill a task nor survive its crash.
    """

    def __init__(self, job: Job, timeout: float | None, needs: dict[str, float]) -> None:
        self._job, self._timeout, self._needs = job, timeout, needs

    def setup(self, worker: Any) -> None:
        state, snapshot = worker.state, self._job.snapshot
        self._address = worker.address
        self._count = max(slots_of(state.nthreads, state.total_resources, self._needs), 1)
        self._gpus = visible_gpus()
        self._env = _without_nanny_defaults(dict(os.environ), bool(worker.nanny)) | snapshot.env
        self._scratch = self._env[WORKER_SCRATCH] = tempfile.mkdtemp(dir=worker.local_directory)
        # This machine has a Python of its own, and perhaps not the driver's folders.
        user_paths = [
            entry
            for entry in snapshot.path
            if is_users_file(entry + os.sep) and os.path.isdir(entry)
        ]
        folder = snapshot.folder if os.path.isdir(snapshot.folder) else os.getcwd()
        self._job = self._job._replace(
            snapshot=replace(snapshot, path=[*user_paths, *sys.path], folder=folder)
        )
        self._lock = threading.Lock()
        self._children: dict[int, Worker] = {}
        self._task_slots: dict[str, int] = {}  # the slot of each running task, by its key

    def teardown(self, worker: Any) -> None:
        for slot in list(self._children):
            self._close(slot)
        shutil.rmtree(self._scratch, ignore_errors=True)

    def transition(self, key: Any, start: Any, finish: Any, **kwargs: Any) -> None:
        if finish == "released" and key in self._task_slots:  # cancelled, or the driver has gone
            self._close(self._task_slots[key])

    def _close(self, slot: int) -> None:
        if child := self._children.pop(slot, None):
            child.close()

    def _environment(self, slot: int, assignment: SlotAssignment) -> dict[str, str]:
        """Return the environment for a trial in this slot, with its share of cores and GPUs.

        A worker that the driver has not yet counted assumes that it has the machine to itself.
        """
        slot_numbers, on_machine = assignment.get(self._address, (range(self._count), self._count))
        cores = cores_per_trial(self._count, self._env.get("OMP_NUM_THREADS"))
        cores = min(cores, max((os.cpu_count() or 1) // on_machine, 1))
        env = self._env | thread_environment(cores)
        if on_machine > 1 or "GPU" in self._needs:
            gpus_per_trial = max(int(self._needs.get("GPU", 1)), 1)
            env |= gpu_environment(
                slot_numbers[slot % len(slot_numbers)], self._gpus, gpus_per_trial
            )
        return env

    def run(
        self, key: str, request: TrialRequest, assignment: SlotAssignment, on_report: Any
    ) -> TrialOutcome:
        with self._lock:
            taken = set(self._task_slots.values())
            slot = self._task_slots[key] = min(set(range(len(taken) + 1)) - taken)
            env = self._environment(slot, assignment)
            if slot not in self._children or self._children[slot].env != env:
                self._close(slot)
                name = f"{self._address} {slot}"
                self._children[slot] = Worker(self._job, env, self._timeout, name)
            child = self._children[slot]
        try:
            outcome = child.run(request, on_report)
        finally:
            with self._lock:
                del self._task_slots[key]
        if self._children.get(slot) is not child:
            # We killed the process, as when the worker leaves, so the trial is not at fault.
            raise Reschedule
        return outcome


def _without_nanny_defaults(env: dict[str, str], has_nanny: bool) -> dict[str, str]:
    """Return the environment without the variables that a Dask nanny sets by default.

    They allow one thread and make the allocator trim eagerly, and both slow a training down.
    """
    usual = dask.config.get("distributed.nanny.pre-spawn-environ") if has_nanny else {}
    return {
        name: value
        for name, value in env.items()
        if value != str(usual.get(name)) or name not in usual
    }


def run_on_cluster(
    host: str, key: str, request: TrialRequest, assignment: SlotAssignment
) -> tuple[TrialOutcome, Files | None, Files]:
    """Run one trial as a Dask task, and return its outcome, its files and its MLflow outbox.

    The files are None if the trial wrote them straight to the run folder.
    """
    worker: Any = get_worker()
    if host not in worker.plugins:  # the worker is leaving
        raise Reschedule
    with tempfile.TemporaryDirectory(dir=worker.local_directory) as scratch:
        files, outbox = Path(scratch, "files"), Path(scratch, "outbox")
        run = request.mlflow_run and replace(request.mlflow_run, outbox=outbox)
        in_place = request.resumable and shared_disk_marker(host, request).exists()
        if request.resumable and not in_place:
            worker.log_event(host, worker.address)
        reports = Path(scratch, "reports")
        here = request if in_place else replace(request, directory=files, report_file=reports)
        outcome = worker.plugins[host].run(
            key,
            replace(here, mlflow_run=run),
            assignment,
            lambda *report: worker.log_event(host, report),
        )
        return outcome, None if in_place else _read(files), _read(outbox)


def shared_disk_marker(host: str, request: TrialRequest) -> Path:
    """Return the path of a file that the driver writes to detect a shared disk.

    A worker that sees the file shares the run folder.
    """
    return request.directory.parent / f".{host}"


def _read(folder: Path) -> Files:
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
