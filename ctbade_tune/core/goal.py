"""What makes one trial better than another: the directions of the objectives, and the limits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ctbade_tune.core.direction import SIGNS, Direction, Directions
from ctbade_tune.core.limits import Limits, excess
from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.pareto import dominates, dominators, hypervolumes, reference_point
from ctbade_tune.core.records import TrialRecord


@dataclass(frozen=True)
class Goal:
    direction: Directions
    limits: Limits

    @property
    def objectives(self) -> dict[str, Direction]:
        """By name. Empty for a study of one, which has no name."""
        return {} if isinstance(self.direction, str) else dict(self.direction)

    @property
    def first(self) -> Direction:
        """Of the objective that a trial's `value` and `curve` hold."""
        direction = self.direction
        return direction if isinstance(direction, str) else next(iter(direction.values()))

    @property
    def signs(self) -> Floats:
        return np.array([SIGNS[each] for each in self.objectives.values() or [self.first]], float)

    def accepts(self, trial: TrialRecord) -> bool:
        """Whether it may be the best, or on the front."""
        return trial.state == "complete" and not excess(self.limits, trial.metrics)

    def losses(self, trials: Iterable[TrialRecord]) -> Floats:
        """A row for each trial, with NaN where it has no value."""
        others = list(self.objectives)[1:]
        rows = [[trial.value, *map(trial.metrics.get, others)] for trial in trials]
        return np.asarray(np.array(rows, float).reshape(-1, 1 + len(others)) * self.signs)

    def ranked(self, trials: Iterable[TrialRecord]) -> list[TrialRecord]:
        """The accepted trials: by how many dominate them, then by value, then by number."""
        accepted = sorted(filter(self.accepts, trials), key=self._by_value)
        if not self.objectives:
            return accepted
        order = np.argsort(dominators(self.losses(accepted)), kind="stable")
        return [accepted[index] for index in order]

    def front(self, trials: Iterable[TrialRecord]) -> list[TrialRecord]:
        """The accepted trials that none dominates, by value. With one objective, the best alone."""
        accepted = sorted(filter(self.accepts, trials), key=self._by_value)
        if not self.objectives:
            return accepted[:1]
        return [accepted[i] for i in np.flatnonzero(dominators(self.losses(accepted)) == 0)]

    def joined(self, front: list[TrialRecord], trial: TrialRecord) -> list[TrialRecord]:
        """The front after one more accepted trial, without comparing its members again."""
        if not self.objectives:
            return self.front([*front, trial])
        members, [new] = self.losses(front), self.losses([trial])
        if dominates(members, new).any():
            return front
        return sorted([*compress(front, ~dominates(new, members)), trial], key=self._by_value)

    def nearest(self, trials: Iterable[TrialRecord]) -> list[TrialRecord]:
        """The trials that miss the limits, by how far."""
        distances = [(excess(self.limits, t.metrics), t) for t in trials if t.state != "failed"]
        missing = [(far, *self._by_value(trial), trial) for far, trial in distances if far]
        return [each[-1] for each in sorted(missing)]

    def reference(self, trials: Iterable[TrialRecord]) -> dict[str, float]:
        """A corner for the hypervolume, with all of the front inside. Empty if there is none."""
        losses = self.losses(filter(self.accepts, trials))
        corner = (reference_point(losses) * self.signs).tolist() if len(losses) else []
        return dict(zip(self.objectives, corner, strict=False))

    def hypervolumes(self, trials: Sequence[TrialRecord], reference: Mapping[str, float]) -> Floats:
        """After each trial, in the product of the objectives' units."""
        losses = self.losses(trials)
        losses[[not self.accepts(trial) for trial in trials]] = np.nan
        return hypervolumes(losses, self.signs * [reference[name] for name in self.objectives])

    def _by_value(self, trial: TrialRecord) -> tuple[float, int]:
        return trial.loss(self.first), trial.number
