"""This module runs trials on a Dask cluster, without assuming a shared disk."""

from __future__ import annotations

import logging
import os
import platform
import queue
import shutil
import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

import psutil  # type: ignore[import-untyped, unused-ignore]
from distributed import Client, KilledWorker

from ctbade_tune.core.parameters import is_number
from ctbade_tune.errors import StudyError
from ctbade_tune.files import write_text
from ctbade_tune.study.executors.base import drain
from ctbade_tune.study.executors.cluster_host import (
    Files,
    SlotAssignment,
    TrialHost,
    run_on_cluster,
    shared_disk_marker,
    slots_of,
)
from ctbade_tune.study.executors.devices import THREAD_VARIABLES
from ctbade_tune.study.executors.worker import Job
from ctbade_tune.study.trial import OnReport, TrialOutcome, TrialRequest

_RECOUNT_SECONDS = 1.0
_MACHINE_VARIABLES = (
    *THREAD_VARIABLES,
    "CUDA_VISIBLE_DEVICES",
    "MALLOC_",
    "DASK_",
    "PYTHONHASHSEED",
)
_log = logging.getLogger("ctbade_tune")


def check_cluster(client: object, resources: Mapping[str, float] | None) -> None:
    if not isinstance(client, Client):
        raise TypeError(f"client={client!r} must be a distributed.Client; use Client(address)")
    if not all(is_number(need) and need > 0 for need in dict(resources or {}).values()):
        raise ValueError(f"resources={resources!r} must hold amounts above 0, as in {{'GPU': 1}}")
    if "Windows" in [platform.system(), *_run_on_workers(client, platform.system, None).values()]:
        raise ValueError("client= needs Linux or macOS on the driver and on every worker; use WSL")


def _run_on_workers(
    client: Client, function: Callable[[], Any], workers: list[str] | None
) -> dict[str, Any]:
    """Call `function` on the workers, and return the results by address of those that answer."""
    with suppress(OSError):
        return dict(client.run(function, workers=workers, on_error="ignore"))
    return {}


class DaskWorkers:
    """This executor submits each trial as a Dask task."""

    def __init__(
        self,
        client: Client,
        job: Job,
        most_in_flight: int | None,
        timeout: float | None,
        resources: Mapping[str, float] | None,
    ) -> None:
        self._needs = dict(resources or {})
        self._client, self._most_in_flight = client, most_in_flight
        job = job._replace(snapshot=replace(job.snapshot, env=_set_by_script(job.snapshot.env)))
        self._host: TrialHost | None = TrialHost(job, timeout, self._needs)
        self._name = f"ctbade-{uuid.uuid4().hex}"
        self._running: dict[int, tuple[Any, TrialRequest, OnReport]] = {}
        self._done: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._slots: int | None = None
        self._assignment: SlotAssignment = {}
        self._gpu_lists: dict[str, Any] = {}
        self._counted_at = 0.0
        self._marker: Path | None = None
        self._warned_of_disk = False

    def slots(self) -> int:
        if self._slots is None or time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            if self._client.status == "closed":
                raise _cluster_lost("the client is closed")
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            if new := [address for address in workers if address not in self._gpu_lists]:
                self._gpu_lists |= _run_on_workers(
                    self._client, partial(os.getenv, "CUDA_VISIBLE_DEVICES"), new
                )
            self._assignment = _assign_slots(
                workers, self._needs, self._assignment, self._gpu_lists
            )
            total = sum(len(slot_numbers) for slot_numbers, _ in self._assignment.values())
            if total == 0 and self._slots != 0:
                offering = f" that offers {self._needs}" if self._needs else ""
                _log.warning("waiting for a Dask worker%s to join", offering)
            self._slots = min(total, self._most_in_flight or total)
            self._counted_at = time.monotonic()
        return self._slots

    def submit(self, request: TrialRequest, on_report: OnReport) -> None:
        if self._host:
            self._client.register_plugin(self._host, name=self._name)
            self._host = None
            self._client.subscribe_topic(self._name, self._on_event)
            if request.resumable:
                self._marker = shared_disk_marker(self._name, request)
                for stale in self._marker.parent.glob(".ctbade-*"):
                    stale.unlink()
                write_text(self._marker, "")
        key = f"{self._name}-{request.number}"
        future = self._client.submit(
            run_on_cluster,
            self._name,
            key,
            request,
            self._assignment,
            key=key,
            resources=self._needs or None,
        )
        self._running[request.number] = future, request, on_report
        future.add_done_callback(lambda _: self._done.put(request.number))

    def _on_event(self, event: tuple[float, Any]) -> None:
        match event[1]:
            case [number, epoch, value] if running := self._running.get(number):
                running[2](number, epoch, value)
            case str(address):
                self._warn_of_disk(f"the Dask worker at {address}")

    def _warn_of_disk(self, worker: str) -> None:
        if not self._warned_of_disk:
            self._warned_of_disk = True
            _log.warning(
                "resume_trials=True cannot keep checkpoints on %s, which does not see run_dir: a "
                "trial that is interrupted there starts afresh. Put run_dir on a shared disk.",
                worker,
            )

    def collect(self, wait: bool) -> list[TrialOutcome]:
        outcomes = []
        for number in drain(self._done, wait):
            future, request, _ = self._running.pop(number)
            try:
                outcome, files, outbox = future.result()
            except KilledWorker as error:
                # Dask has already run it again elsewhere, as often as its allowed-failures lets it.
                outcomes.append(
                    TrialOutcome(number, "failed", error=f"its Dask worker died: {error}")
                )
                continue
            except Exception as error:
                if not outcomes:
                    raise _cluster_lost(repr(error)) from error
                self._running[number] = future, request, _  # record the others first
                self._done.put(number)
                continue
            if files is not None:
                if request.resumable:  # it started afresh, so an earlier attempt's files are stale
                    self._warn_of_disk("a Dask worker")
                    shutil.rmtree(request.directory, ignore_errors=True)
                _write(request.directory, files)
            if request.mlflow_run:
                _write(request.mlflow_run.outbox, outbox)
            outcomes.append(outcome)
        return outcomes

    def close(self) -> None:
        if self._marker:
            self._marker.unlink(missing_ok=True)
        if self._host is None and self._client.status == "running":
            with suppress(OSError, ValueError):  # the scheduler may be gone
                self._client.cancel([future for future, _, _ in self._running.values()])
                self._client.unsubscribe_topic(self._name)
                self._client.unregister_worker_plugin(self._name)


def _set_by_script(env: dict[str, str]) -> dict[str, str]:
    """Return the environment variables that the user's script has set or changed.

    Those that this process was started with belong to its machine, and may hold credentials.
    """
    inherited = psutil.Process().environ()
    return {
        name: value
        for name, value in env.items()
        if inherited.get(name) != value and not name.startswith(_MACHINE_VARIABLES)
    }


def _assign_slots(
    workers: Mapping[str, Any],
    needs: Mapping[str, float],
    before: SlotAssignment,
    gpu_lists: Mapping[str, Any],
) -> SlotAssignment:
    """Return each worker's slot numbers, and how many slots its machine has.

    Slots are numbered among the workers that share a machine and a list of GPUs, and workers that
    were there `before` keep their numbers. dask-cuda gives each worker a list that begins with its
    own GPU, so each of those counts from 0.
    """
    groups: dict[tuple[str, Any], dict[str, Sequence[int]]] = {}
    on_machine = Counter[str]()
    for address in sorted(workers, key=lambda address: address not in before):
        worker = workers[address]
        if slots := slots_of(worker["nthreads"], worker["resources"], needs):
            group = groups.setdefault((worker["host"], gpu_lists.get(address)), {})
            taken = {slot for slot_numbers in group.values() for slot in slot_numbers}
            free = list(islice((slot for slot in count() if slot not in taken), slots))
            group[address] = before[address][0] if address in before else free
            on_machine[worker["host"]] += len(group[address])
    return {
        address: (slot_numbers, on_machine[host])
        for (host, _), group in groups.items()
        for address, slot_numbers in group.items()
    }


def _cluster_lost(reason: str) -> StudyError:
    return StudyError(
        f"the Dask cluster cannot run trials: {reason}. Check that it is up and that every worker "
        "has ctbade_tune installed, then run the same call again to resume."
    )


def _write(folder: Path, files: Files) -> None:
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
