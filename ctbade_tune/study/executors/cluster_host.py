"""The side of a study that lives in each Dask worker."""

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
    cores_each,
    gpu_environment,
    thread_environment,
    visible_gpus,
)
from ctbade_tune.study.executors.worker import Job, Worker
from ctbade_tune.study.trial import TrialOutcome, TrialRequest

Files = dict[str, bytes]
# By a worker's address: the numbers of its slots on its machine, and how many slots that has.
Seating = Mapping[str, tuple[Sequence[int], int]]


def slots_of(threads: int, offered: Mapping[str, float], needed: Mapping[str, float]) -> int:
    """How many trials one Dask worker can run at once."""
    return min([threads, *(int(offered.get(name, 0) / need) for name, need in needed.items())])


class TrialHost(WorkerPlugin):
    """Holds the training function, which the scheduler sends once to each worker that joins.

    Trials run in child processes, since Dask can neither end a task nor outlive its crash.
    """

    def __init__(self, job: Job, timeout: float | None, needs: dict[str, float]) -> None:
        self._job, self._timeout, self._needs = job, timeout, needs

    def setup(self, worker: Any) -> None:
        state, snapshot = worker.state, self._job.snapshot
        self._address = worker.address
        self._count = max(slots_of(state.nthreads, state.total_resources, self._needs), 1)
        self._gpus = visible_gpus()
        self._env = _without_nannys(dict(os.environ), bool(worker.nanny)) | snapshot.env
        self._scratch = self._env[WORKER_SCRATCH] = tempfile.mkdtemp(dir=worker.local_directory)
        # This machine has a Python of its own, and perhaps not the driver's folders.
        users = [
            each for each in snapshot.path if is_users_file(each + os.sep) and os.path.isdir(each)
        ]
        folder = snapshot.folder if os.path.isdir(snapshot.folder) else os.getcwd()
        self._job = self._job._replace(
            snapshot=replace(snapshot, path=[*users, *sys.path], folder=folder)
        )
        self._lock = threading.Lock()
        self._children: dict[int, Worker] = {}
        self._places: dict[str, int] = {}  # of the running tasks

    def teardown(self, worker: Any) -> None:
        for place in list(self._children):
            self._close(place)
        shutil.rmtree(self._scratch, ignore_errors=True)

    def transition(self, key: Any, start: Any, finish: Any, **kwargs: Any) -> None:
        if finish == "released" and key in self._places:  # cancelled, or the driver has gone
            self._close(self._places[key])

    def _close(self, place: int) -> None:
        if child := self._children.pop(place, None):
            child.close()

    def _environment(self, place: int, seating: Seating) -> dict[str, str]:
        """A worker that the driver has not yet counted takes the machine to be its own."""
        seats, on_machine = seating.get(self._address, (range(self._count), self._count))
        cores = cores_each(self._count, self._env.get("OMP_NUM_THREADS"))
        cores = min(cores, max((os.cpu_count() or 1) // on_machine, 1))
        env = self._env | thread_environment(cores)
        if on_machine > 1 or "GPU" in self._needs:
            gpus_each = max(int(self._needs.get("GPU", 1)), 1)
            env |= gpu_environment(seats[place % len(seats)], self._gpus, gpus_each)
        return env

    def run(self, key: str, ticket: TrialRequest, seating: Seating, on_report: Any) -> TrialOutcome:
        with self._lock:
            taken = set(self._places.values())
            place = self._places[key] = min(set(range(len(taken) + 1)) - taken)
            env = self._environment(place, seating)
            if place not in self._children or self._children[place].env != env:
                self._close(place)
                name = f"{self._address} {place}"
                self._children[place] = Worker(self._job, env, self._timeout, name)
            child = self._children[place]
        try:
            ending = child.run(ticket, on_report)
        finally:
            with self._lock:
                del self._places[key]
        if self._children.get(place) is not child:
            raise Reschedule  # we ended it, as when the worker leaves: not the trial's fault
        return ending


def _without_nannys(env: dict[str, str], has_nanny: bool) -> dict[str, str]:
    """A nanny sets one thread and an eagerly trimming allocator. Both slow a training down."""
    usual = dask.config.get("distributed.nanny.pre-spawn-environ") if has_nanny else {}
    return {
        name: value
        for name, value in env.items()
        if value != str(usual.get(name)) or name not in usual
    }


def run_on_cluster(
    host: str, key: str, ticket: TrialRequest, seating: Seating
) -> tuple[TrialOutcome, Files | None, Files]:
    """The Dask task. It gives the ending, the trial's files, and what it logged for MLflow.

    The files are None if it has written them to the run folder itself.
    """
    worker: Any = get_worker()
    if host not in worker.plugins:  # it is leaving
        raise Reschedule
    with tempfile.TemporaryDirectory(dir=worker.local_directory) as scratch:
        files, outbox = Path(scratch, "files"), Path(scratch, "outbox")
        run = ticket.mlflow_run and replace(ticket.mlflow_run, outbox=outbox)
        in_place = ticket.resumable and shared_disk_sign(host, ticket).exists()
        if ticket.resumable and not in_place:
            worker.log_event(host, worker.address)
        reports = Path(scratch, "reports")
        here = ticket if in_place else replace(ticket, directory=files, report_file=reports)
        ending = worker.plugins[host].run(
            key,
            replace(here, mlflow_run=run),
            seating,
            lambda *report: worker.log_event(host, report),
        )
        return ending, None if in_place else _read(files), _read(outbox)


def shared_disk_sign(host: str, ticket: TrialRequest) -> Path:
    """A file that the driver writes: a worker that sees it shares the run folder."""
    return ticket.directory.parent / f".{host}"


def _read(folder: Path) -> Files:
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
