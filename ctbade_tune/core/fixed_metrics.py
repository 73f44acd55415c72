"""Learning which metrics are known before training and never change, such as a model's size.

Only such a metric may end a trial as it is logged. Its being logged before the first report proves
nothing: so is a sensitivity, after the first epoch.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import takewhile
from typing import Any

from ctbade_tune.core.direction import Direction
from ctbade_tune.core.records import TrialRecord


def logged_early(entries: Iterable[Any]) -> list[str]:
    """The names logged just once, before the first report. Logs are dicts, and reports lists."""
    calls = [each for each in entries if isinstance(each, dict | list)]
    counts = Counter(name for each in calls if isinstance(each, dict) for name in each)
    before = takewhile(lambda each: isinstance(each, dict), calls)
    return [name for each in before for name in each if counts[name] == 1]


class FixedMetrics:
    def __init__(self, direction: Direction) -> None:
        self._direction = direction
        self._shown: set[str] = set()
        self._changing: set[str] = set()
        self._first_number = 0

    @property
    def names(self) -> set[str]:
        return self._shown - self._changing

    def forget(self, next_number: int) -> None:
        """The training function has been edited, so the trials so far say nothing of it."""
        self._shown, self._changing, self._first_number = set(), set(), next_number

    def observe(self, record: TrialRecord, early: Collection[str] | None) -> None:
        """`early` is None for a trial that was not watched from start to end."""
        if early is None or record.state == "failed" or record.number < self._first_number:
            return
        self._changing |= record.metrics.keys() - set(early)
        # What is logged at each new best epoch is logged only once if the first was the best.
        losses = [loss for _, loss in record.losses(self._direction)]
        if record.state == "complete" and losses and min(losses) < losses[0]:
            self._shown.update(early)
