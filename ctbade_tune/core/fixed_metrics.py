"""A study learns which metrics are fixed before training, such as a model's size.

Only a fixed metric may end a trial as soon as it is logged beyond its limit. Being logged before
the first report does not prove that a metric is fixed: a sensitivity may also be logged then, after
the first epoch.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import takewhile
from typing import Any

from ctbade_tune.core.direction import Direction
from ctbade_tune.core.records import TrialRecord


def logged_early(entries: Iterable[Any]) -> list[str]:
    """Return the names of the metrics that were logged just once, before the first report.

    In `entries`, a call of `trial.log` is a dict and a call of `trial.report` is a list.
    """
    calls = [entry for entry in entries if isinstance(entry, dict | list)]
    counts = Counter(name for call in calls if isinstance(call, dict) for name in call)
    before = takewhile(lambda call: isinstance(call, dict), calls)
    return [name for call in before for name in call if counts[name] == 1]


class FixedMetrics:
    """This class infers from finished trials which metrics training does not change."""

    def __init__(self, direction: Direction) -> None:
        self._direction = direction
        self._seen_fixed: set[str] = set()
        self._changing: set[str] = set()
        self._first_number = 0

    @property
    def names(self) -> set[str]:
        return self._seen_fixed - self._changing

    def forget(self, next_number: int) -> None:
        """Discard the evidence from all trials before `next_number`.

        The training function has been edited, so those trials say nothing about it.
        """
        self._seen_fixed, self._changing, self._first_number = set(), set(), next_number

    def observe(self, record: TrialRecord, early: Collection[str] | None) -> None:
        """Update the evidence with a finished trial and the metrics that it logged `early`.

        `early` is None for a trial that was not watched from start to end, which is ignored.
        """
        if early is None or record.state == "failed" or record.number < self._first_number:
            return
        self._changing |= record.metrics.keys() - set(early)
        # A metric that is logged at each new best epoch appears only once if the first epoch was
        # the best. So only a trial that improved on its first epoch is evidence.
        losses = [loss for _, loss in record.losses(self._direction)]
        if record.state == "complete" and losses and min(losses) < losses[0]:
            self._seen_fixed.update(early)
