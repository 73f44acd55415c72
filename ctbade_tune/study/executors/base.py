"""This module defines the `Executor` interface, and the executor that runs in process."""

from __future__ import annotations

import queue
from typing import Protocol, TypeVar

from ctbade_tune.study.executors.running import run_trial
from ctbade_tune.study.trainer.protocol import Train
from ctbade_tune.study.trial import OnReport, TrialOutcome, TrialRequest

_WAIT_SECONDS = 0.2
_Item = TypeVar("_Item")


class Executor(Protocol):
    """An executor runs trials. It starts no process or task before it is first used."""

    def slots(self) -> int:
        """Return how many trials can run at once at the moment."""

    def submit(self, request: TrialRequest, on_report: OnReport) -> None: ...

    def collect(self, wait: bool) -> list[TrialOutcome]:
        """Return the outcomes of the trials that have ended.

        With `wait`, wait briefly for one if there is none yet.
        """

    def close(self) -> None:
        """Kill whatever still runs."""


def drain(arrivals: queue.SimpleQueue[_Item], wait: bool) -> list[_Item]:
    """Remove and return everything in the queue. With `wait`, wait briefly for a first item."""
    try:
        taken = [arrivals.get(wait, _WAIT_SECONDS)]
    except queue.Empty:
        return []
    return taken + [arrivals.get() for _ in range(arrivals.qsize())]


class InProcess:
    """This executor runs each trial in the caller's thread, where a debugger can reach it."""

    def __init__(self, train: Train) -> None:
        self._train = train
        self._ended: list[TrialOutcome] = []

    def slots(self) -> int:
        return 1

    def submit(self, request: TrialRequest, on_report: OnReport) -> None:
        self._ended.append(run_trial(self._train, request, on_report))

    def collect(self, wait: bool) -> list[TrialOutcome]:
        ended, self._ended = self._ended, []
        return ended

    def close(self) -> None:
        pass
