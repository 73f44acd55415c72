"""A fixed list of trainings on a study's workers, outside its search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ctbade_tune.study.executors.base import Executor
from ctbade_tune.study.trial import TrialOutcome, TrialRequest


def run_all(executor: Executor, tickets: Iterable[TrialRequest]) -> Iterator[TrialOutcome]:
    """Start the tickets in order, and yield each ending as it comes."""
    waiting, in_flight = list(tickets), 0
    while waiting or in_flight:
        can_start = bool(waiting) and in_flight < executor.slots()
        if can_start:
            executor.submit(waiting.pop(0), lambda number, epoch, value: None)
            in_flight += 1
        for ending in executor.collect(wait=not can_start):
            in_flight -= 1
            yield ending
