"""Early stopping on evidence: a trial ends when its score leaves it too little hope of winning.

Hope is the expected improvement on the best complete trial. Where early scores say little about
the last, a poor one takes little hope away, and the trial goes on.
"""

from __future__ import annotations

import math

import numpy as np

from ctbade_tune.search.base import Outcome
from ctbade_tune.search.curves import Curves, rungs_of
from ctbade_tune.search.surrogate import log_unit_improvement

_HOPE = 0.7  # of a new trial's; less is asked of one that has little left to pay
_SHARPNESS = 0.7  # few curves stray as far as the tails of a normal distribution
_ALWAYS_GO_ON = 0.2  # the best fifth at a rung
_RIVALS = 4  # from this many on, the best trial is left out of that fifth
_MOST_WITHOUT_WHOLE = 2.0  # trainings spent on stopped trials, before one runs to the end
_WEAKEST_LINK = 0.02
_MOST_SEEN = 300

_LEADS = np.linspace(-40, 40, 801)
_LOG_HOPES = log_unit_improvement(_LEADS)


class StoppingRule:
    def __init__(self, max_epochs: int) -> None:
        self._max_epochs, self._rungs = max_epochs, rungs_of(max_epochs)
        self._outcomes: list[Outcome] = []
        self._best: Outcome | None = None
        self._spent_since_whole = 0.0

    def observe(self, outcome: Outcome) -> None:
        if not outcome.reports:
            return
        self._outcomes = [*self._outcomes[1 - _MOST_SEEN :], outcome]
        whole = outcome.share == 1
        self._spent_since_whole = 0.0 if whole else self._spent_since_whole + outcome.share
        if whole and (self._best is None or outcome.loss < self._best.loss):
            self._best = outcome

    def thresholds(self, whole_under_way: bool) -> list[tuple[int, float]]:
        """(rung, the worst loss that goes on), for the next trial.

        `whole_under_way` says that a running trial has no thresholds.
        """
        # Only a trial that is let run can show that slow starters win, and the user needs more
        # than one model to choose from.
        overdue = self._spent_since_whole >= _MOST_WITHOUT_WHOLE and not whole_under_way
        if self._best is None or overdue:
            return []
        others = [each for each in self._outcomes if each is not self._best]
        curves = Curves([self._best, *others], len(self._rungs))
        offset, _, deviation = _to_the_end(curves, 0)
        lead = np.array((curves.best - offset) / deviation)
        log_new_hope = math.log(deviation) + float(log_unit_improvement(lead))
        rivals = others if len(others) >= _RIVALS else [self._best, *others]
        thresholds = []
        for level, rung in enumerate(self._rungs[: len(curves.steps) - 1]):
            offset, slope, deviation = _to_the_end(curves, level + 1)
            if slope < _WEAKEST_LINK:
                continue
            asked = _HOPE * math.sqrt(1 - rung / self._max_epochs) / deviation
            needed = np.interp(log_new_hope + math.log(asked), _LOG_HOPES, _LEADS) * deviation
            worst = curves.loss_at(float(curves.best - needed - offset) / slope)
            if (worst := max(worst, _leaders_loss(rivals, level))) < math.inf:
                thresholds.append((rung, worst))
        return thresholds


def _leaders_loss(outcomes: list[Outcome], level: int) -> float:
    passed = [each.reports.at_rungs for each in outcomes if each.reports]
    losses = sorted(each[level] for each in passed if len(each) > level)
    return losses[int((len(losses) - 1) * _ALWAYS_GO_ON)] if losses else math.inf


def _to_the_end(curves: Curves, first_step: int) -> tuple[float, float, float]:
    """The steps from `first_step` on as one: its offset, slope and deviation."""
    offset, slope, variance = 0.0, 1.0, 0.0
    for step in curves.steps[first_step:]:
        offset, slope = step.offset + step.slope * offset, step.slope * slope
        variance = step.slope**2 * variance + step.scatter**2 * (1 + 1 / step.trials)
    return offset, slope, _SHARPNESS * math.sqrt(variance)
