"""The interface between the loop and the places where trials run, and the simplest of them."""

from __future__ import annotations

import queue
from typing import Protocol, TypeVar

from ctbade_tune.study.executors.running import run_trial
from ctbade_tune.study.trainer.protocol import Train
from ctbade_tune.study.trial import OnReport, TrialOutcome, TrialRequest

_WAIT_SECONDS = 0.2
_Item = TypeVar("_Item")


class Executor(Protocol):
    """Starts nothing before it is first used."""

    def slots(self) -> int:
        """How many trials can run at once, just now."""

    def submit(self, ticket: TrialRequest, on_report: OnReport) -> None: ...

    def collect(self, wait: bool) -> list[TrialOutcome]:
        """The trials that have ended; with `wait`, after a short wait for one."""

    def close(self) -> None:
        """Kill whatever still runs."""


def drain(arrivals: queue.SimpleQueue[_Item], wait: bool) -> list[_Item]:
    try:
        taken = [arrivals.get(wait, _WAIT_SECONDS)]
    except queue.Empty:
        return []
    return taken + [arrivals.get() for _ in range(arrivals.qsize())]


class InProcess:
    """Runs each trial in the caller's own thread, where a debugger can reach it."""

    def __init__(self, train: Train) -> None:
        self._train = train
        self._ended: list[TrialOutcome] = []

    def slots(self) -> int:
        return 1

    def submit(self, ticket: TrialRequest, on_report: OnReport) -> None:
        self._ended.append(run_trial(self._train, ticket, on_report))

    def collect(self, wait: bool) -> list[TrialOutcome]:
        ended, self._ended = self._ended, []
        return ended

    def close(self) -> None:
        pass
