"""The side of a study that lives in each Dask worker."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import Reschedule, WorkerPlugin, get_worker

from ctbade_tune.study.executors.devices import visible_gpus, worker_environment
from ctbade_tune.study.executors.worker import Worker
from ctbade_tune.study.trial import Ending, Ticket

Files = dict[str, bytes]


def slots_of(threads: int, offered: Mapping[str, float], needed: Mapping[str, float]) -> int:
    """How many trials one Dask worker can run at once."""
    return min([threads, *(int(offered.get(name, 0) / need) for name, need in needed.items())])


class TrialHost(WorkerPlugin):
    """Holds the training function, which the scheduler sends once to each worker that joins.

    Trials run in child processes, since Dask can neither end a task nor outlive its crash.
    """

    def __init__(self, packed_train: bytes, timeout: float | None, needs: dict[str, float]) -> None:
        self._packed_train, self._timeout, self._needs = packed_train, timeout, needs

    def setup(self, worker: Any) -> None:
        self._count = max(
            slots_of(worker.state.nthreads, worker.state.total_resources, self._needs), 1
        )
        self._gpus = visible_gpus()
        self._lock = threading.Lock()
        self._children: dict[int, Worker] = {}
        self._places: dict[str, int] = {}  # of the running tasks

    def teardown(self, worker: Any) -> None:
        for place in list(self._children):
            self._close(place)

    def transition(self, key: Any, start: Any, finish: Any, **kwargs: Any) -> None:
        if finish == "released" and key in self._places:  # cancelled, or the driver has gone
            self._close(self._places[key])

    def _close(self, place: int) -> None:
        if child := self._children.pop(place, None):
            child.close()

    def run(self, key: str, ticket: Ticket, on_report: Any) -> Ending:
        with self._lock:
            taken = set(self._places.values())
            place = self._places[key] = min(set(range(len(taken) + 1)) - taken)
            if place not in self._children:
                gpus_each = max(int(self._needs.get("GPU", 1)), 1)
                env = worker_environment(place, self._count, self._gpus, gpus_each)
                self._children[place] = Worker(self._packed_train, env, self._timeout)
            child = self._children[place]
        try:
            ending = child.run(ticket, on_report)
        finally:
            with self._lock:
                del self._places[key]
        if self._children.get(place) is not child:
            raise Reschedule  # we ended it, as when the worker leaves: not the trial's fault
        return ending


def run_on_cluster(host: str, key: str, ticket: Ticket) -> tuple[Ending, Files | None, Files]:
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
        here = ticket if in_place else replace(ticket, directory=files, report_file=None)
        ending = worker.plugins[host].run(
            key, replace(here, mlflow_run=run), lambda *report: worker.log_event(host, report)
        )
        return ending, None if in_place else _read(files), _read(outbox)


def shared_disk_sign(host: str, ticket: Ticket) -> Path:
    """A file that the driver writes: a worker that sees it shares the run folder."""
    return ticket.directory.parent / f".{host}"


def _read(folder: Path) -> Files:
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
