"""This module runs trials in worker processes on this machine."""

from __future__ import annotations

import queue
from concurrent.futures import Future, ThreadPoolExecutor

from ctbade_tune.study.executors.base import drain
from ctbade_tune.study.executors.devices import (
    cores_per_trial,
    gpu_environment,
    thread_environment,
    visible_gpus,
)
from ctbade_tune.study.executors.worker import Job, Worker
from ctbade_tune.study.trial import OnReport, TrialOutcome, TrialRequest
from ctbade_tune.threads import brief_spinning


class LocalWorkers:
    """This executor runs trials in a fixed number of local worker processes.

    Each has its own watcher thread, so a worker that dies or hangs affects no other.
    """

    def __init__(self, job: Job, count: int, timeout: float | None, gpus_each: int | None) -> None:
        env, gpus = job.snapshot.env | brief_spinning(job.snapshot.env), []
        if count > 1:  # a single worker may use the whole machine, as the driver could
            env = env | thread_environment(cores_per_trial(count, env.get("OMP_NUM_THREADS")))
        if count > 1 or gpus_each:
            gpus = visible_gpus()
        self._idle = [
            Worker(
                job, env | gpu_environment(index, gpus, gpus_each or 1), timeout, str(index or "")
            )
            for index in reversed(range(count))
        ]
        self._busy: dict[Future[TrialOutcome], Worker] = {}
        self._watchers = ThreadPoolExecutor(count, thread_name_prefix="ctbade-worker")
        self._done: queue.SimpleQueue[Future[TrialOutcome]] = queue.SimpleQueue()
        self._workers = list(self._idle)

    def slots(self) -> int:
        return len(self._workers)

    def submit(self, request: TrialRequest, on_report: OnReport) -> None:
        worker = self._idle.pop()
        future = self._watchers.submit(worker.run, request, on_report)
        self._busy[future] = worker
        future.add_done_callback(self._done.put)

    def collect(self, wait: bool) -> list[TrialOutcome]:
        done = drain(self._done, wait)
        self._idle += [self._busy.pop(future) for future in done]
        return [future.result() for future in done]

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        self._watchers.shutdown()
