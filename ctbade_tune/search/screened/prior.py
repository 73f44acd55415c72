"""The prior pulls the search toward the user's own configuration.

The pull fades with time, and quickly once that configuration is beaten. Expected improvement is
multiplied by exp(-20 d² / (n 2^k)), where d is the distance from the prior in the unit cube, n
counts the trials, and k those that have beaten it. While the prior is unbeaten the pull grows, so
that the steps get smaller until one improves on it. After 14 trials that growth is reversed.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Outcome

_PULL = 20.0  # the weight of the squared distance, divided by the number of trials as in πBO
_AFTER_DEFEAT = 0.5  # the pull's factor for each trial that has beaten the prior
_NARROWING = 1.4  # the pull's factor for each trial while the prior is unbeaten
_NARROWEST_AT = 14  # the number of trials after which the narrowing is reversed
_OTHER_CHOICE = 0.25  # the squared distance between two values of an unordered choice


class Prior:
    """This tracks how the user's configuration has fared, and favours candidates near it."""

    def __init__(
        self, space: Space, vector: Floats | None, beats: Callable[[Outcome, Outcome], bool]
    ) -> None:
        self._beats = beats
        vector = np.full(len(space), np.nan) if vector is None else vector
        self._named = np.flatnonzero(~np.isnan(vector))
        self._values = space.snap(np.nan_to_num(vector)[None])[0, self._named]
        self._unordered = space.unordered[self._named]
        self.given = bool(len(self._named))
        self._told: list[Outcome] = []
        self._own: Outcome | None = None
        self._defeats = 0

    @property
    def leads(self) -> bool:
        """This is True if the prior's own trial has a result that no other trial has beaten."""
        return self._own is not None and self._own.loss < math.inf and not self._defeats

    def observe(self, vector: Floats, outcome: Outcome) -> None:
        if not self.given:
            return
        self._told.append(outcome)
        if self._own:
            self._defeats += self._beats(outcome, self._own)
        elif self._distances(vector[None])[0] < 1e-12:
            self._own = outcome
            self._defeats = sum(self._beats(earlier, outcome) for earlier in self._told)

    def log_weight(self, rows: Floats) -> Floats | float:
        """Return the term to add to each row's log acquisition value, or 0 without a prior."""
        if not self.given:
            return 0.0
        told = len(self._told)
        pull = _PULL * _AFTER_DEFEAT**self._defeats / told
        if self.leads:
            # Close to a good point, half of all steps gain. If none does, it is a local optimum.
            pull *= _NARROWING ** max(min(told, 3 * _NARROWEST_AT - 2 * told), 0)
        return -pull * self._distances(rows)

    def _distances(self, rows: Floats) -> Floats:
        gaps = (rows[:, self._named] - self._values) ** 2
        return np.asarray(np.where(self._unordered, (gaps > 0) * _OTHER_CHOICE, gaps).sum(axis=1))


def beats_on_loss(one: Outcome, other: Outcome) -> bool:
    """Return whether `one` has a lower loss than `other`.

    If `one` was stopped early, they are compared at the last rung that both reached.
    """
    if one.share < 1 and one.reports and other.reports:
        pairs = list(zip(one.reports.at_rungs, other.reports.at_rungs, strict=False))
        return bool(pairs) and pairs[-1][0] < pairs[-1][1]
    return one.loss < other.loss
