"""`run_all` runs a fixed list of trainings on a study's workers, outside its search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ctbade_tune.study.executors.base import Executor
from ctbade_tune.study.trial import TrialOutcome, TrialRequest


def run_all(executor: Executor, requests: Iterable[TrialRequest]) -> Iterator[TrialOutcome]:
    """Start the requested trials in order, and yield each outcome as it arrives."""
    waiting, in_flight = list(requests), 0
    while waiting or in_flight:
        can_start = bool(waiting) and in_flight < executor.slots()
        if can_start:
            executor.submit(waiting.pop(0), lambda number, epoch, value: None)
            in_flight += 1
        for outcome in executor.collect(wait=not can_start):
            in_flight -= 1
            yield outcome
