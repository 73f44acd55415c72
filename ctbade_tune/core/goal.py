"""A `Goal` compares trials by the directions of the objectives and by the limits."""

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
    """A goal says which trials are acceptable, and which of two is better."""

    direction: Directions
    limits: Limits

    @property
    def objectives(self) -> dict[str, Direction]:
        """Return each objective's direction by name.

        The dict is empty for a study of one objective, which has no name.
        """
        return {} if isinstance(self.direction, str) else dict(self.direction)

    @property
    def first(self) -> Direction:
        """Return the direction of the objective that a trial's `value` and `curve` hold."""
        direction = self.direction
        return direction if isinstance(direction, str) else next(iter(direction.values()))

    @property
    def signs(self) -> Floats:
        """Return the factor, 1 or -1, that turns each objective's value into a loss."""
        directions = self.objectives.values() or [self.first]
        return np.array([SIGNS[direction] for direction in directions], float)

    def accepts(self, trial: TrialRecord) -> bool:
        """Return whether the trial is complete and within the limits.

        Only such a trial may be the best, or on the Pareto front.
        """
        return trial.state == "complete" and not excess(self.limits, trial.metrics)

    def losses(self, trials: Iterable[TrialRecord]) -> Floats:
        """Return a row of losses for each trial, with NaN where an objective has no value."""
        others = list(self.objectives)[1:]
        rows = [[trial.value, *map(trial.metrics.get, others)] for trial in trials]
        return np.asarray(np.array(rows, float).reshape(-1, 1 + len(others)) * self.signs)

    def ranked(self, trials: Iterable[TrialRecord]) -> list[TrialRecord]:
        """Return the accepted trials, best first.

        They are sorted by how many trials dominate them, then by value, then by number.
        """
        accepted = sorted(filter(self.accepts, trials), key=self._by_value)
        if not self.objectives:
            return accepted
        order = np.argsort(dominators(self.losses(accepted)), kind="stable")
        return [accepted[index] for index in order]

    def front(self, trials: Iterable[TrialRecord]) -> list[TrialRecord]:
        """Return the accepted trials that no other dominates, sorted by value.

        With one objective, the list holds only the best trial.
        """
        accepted = sorted(filter(self.accepts, trials), key=self._by_value)
        if not self.objectives:
            return accepted[:1]
        return [accepted[i] for i in np.flatnonzero(dominators(self.losses(accepted)) == 0)]

    def front_with(self, front: list[TrialRecord], trial: TrialRecord) -> list[TrialRecord]:
        """Return the Pareto front after one more accepted trial.

        The existing members are not compared with each other again.
        """
        if not self.objectives:
            return self.front([*front, trial])
        members, [new] = self.losses(front), self.losses([trial])
        if dominates(members, new).any():
            return front
        return sorted([*compress(front, ~dominates(new, members)), trial], key=self._by_value)

    def nearest(self, trials: Iterable[TrialRecord]) -> list[TrialRecord]:
        """Return the trials that miss the limits, nearest first, without failed or dropped ones."""
        distances = [
            (excess(self.limits, trial.metrics), trial)
            for trial in trials
            if trial.state not in ("failed", "dropped")
        ]
        missing = [
            (distance, *self._by_value(trial), trial) for distance, trial in distances if distance
        ]
        return [entry[-1] for entry in sorted(missing)]

    def reference(self, trials: Iterable[TrialRecord]) -> dict[str, float]:
        """Return a reference point for the hypervolume, by objective.

        The point lies beyond the front. The dict is empty if no trial is accepted.
        """
        losses = self.losses(filter(self.accepts, trials))
        corner = (reference_point(losses) * self.signs).tolist() if len(losses) else []
        return dict(zip(self.objectives, corner, strict=False))

    def hypervolumes(self, trials: Sequence[TrialRecord], reference: Mapping[str, float]) -> Floats:
        """Return the hypervolume after each trial, in the product of the objectives' units."""
        losses = self.losses(trials)
        losses[[not self.accepts(trial) for trial in trials]] = np.nan
        return hypervolumes(losses, self.signs * [reference[name] for name in self.objectives])

    def _by_value(self, trial: TrialRecord) -> tuple[float, int]:
        return trial.loss(self.first), trial.number
