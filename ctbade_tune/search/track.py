"""The convergence track adapts F and CR. Equation numbers are those of Abbas et al., 2022."""

from __future__ import annotations

import math

import numpy as np

from ctbade_tune.core.parameters import Floats

F_RANGE = (0.5, 0.7)  # eq. 9
CR_RANGE = (0.7, 0.9)  # eq. 10


class ConvergenceTrack:
    """The track holds F and CR for generation `generation` of `horizon`.

    F starts low and rises; CR starts high and falls. Both reverse after a learning period in
    which the population's mean fitness improved by no more than `threshold` a generation.
    """

    def __init__(
        self,
        fitness: Floats,
        horizon: int,
        learning_period: int,
        threshold: float = 0.0,
        f_range: tuple[float, float] = F_RANGE,
        cr_range: tuple[float, float] = CR_RANGE,
    ) -> None:
        self._horizon, self._learning_period, self._threshold = horizon, learning_period, threshold
        self._f_range, self._cr_range = f_range, cr_range
        self._mean_at_period_start = _finite_mean(fitness)
        self.F, self.CR = f_range[0], cr_range[1]
        self.generation = 0
        self.reversals = 0
        self._move()

    def end_generation(self, fitness: Floats) -> None:
        if self.generation % self._learning_period == 0:
            mean = _finite_mean(fitness)
            improvement = (self._mean_at_period_start - mean) / self._learning_period
            if not improvement > self._threshold:
                self.reversals += 1
            self._mean_at_period_start = mean
        self._move()

    def _move(self) -> None:
        self.generation += 1
        share = min(self.generation / self._horizon, 1.0)
        reversed_now = self.reversals % 2
        self.F += (self._f_range[1 - reversed_now] - self.F) * share  # eq. 5-8
        self.CR += (self._cr_range[reversed_now] - self.CR) * share


def _finite_mean(fitness: Floats) -> float:
    """Return the mean of the finite values, so that a failure hides no other member's progress."""
    finite = fitness[np.isfinite(fitness)]
    return float((finite / len(finite)).sum()) if len(finite) else math.inf
