"""Early stopping on evidence: a trial ends when its expected improvement has become too small.

That is measured from the best complete trial within the limits. Where early scores say little about
the last, a poor one lowers it little, and the trial goes on.

Each step from one rung to the next is a straight line with scatter, fitted to the last 300 trials
and the best. Chained, they forecast the last score. A trial stops when its expected improvement is
below 0.7 sqrt(share left to train) times that of a new trial. Whatever the forecast, nothing stops
before one trial is complete, the best fifth at a rung go on, and after two trainings' worth of
stopped trials one runs to the end: only such a trial can show that slow starters win.

With several objectives, a trial must beat the best complete one that costs no more than it is
predicted to, and the lines are fitted to the half of the trials that are nearest in cost.
"""

from __future__ import annotations

import math

import numpy as np

from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Outcome, Proposal
from ctbade_tune.search.surrogate.curves import Curves, rungs_of
from ctbade_tune.search.surrogate.gaussian_process import log_unit_improvement
from ctbade_tune.search.surrogate.metric_process import MetricProcesses

_LEAST_IMPROVEMENT = 0.7  # of a new trial's; less is asked of one that has little left to pay
_SHARPNESS = 0.7  # few curves stray as far as the tails of a normal distribution
_ALWAYS_GO_ON = 0.2  # the best fifth at a rung
_RIVALS = 4  # from this many on, the best trial is left out of that fifth
_MOST_WITHOUT_WHOLE = 2.0  # trainings spent on stopped trials, before one runs to the end
_WEAKEST_LINK = 0.02
_MOST_SEEN = 300
_FEWEST_ALIKE = 5
_SAME_COST = 0.1  # of the spread between trials
_DOUBT = 0.5  # deviations by which a trial may turn out cheaper than predicted

_LEADS = np.linspace(-40, 40, 801)
_LOG_IMPROVEMENTS = log_unit_improvement(_LEADS)


def stopping_rule(space: Space, hints: Hints) -> StoppingRule | None:
    if not hints.max_epochs:
        return None
    if hints.costs:
        return LikeCostRule(hints.max_epochs, space, hints)
    return StoppingRule(hints.max_epochs)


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
        if whole and not outcome.excess and (self._best is None or outcome.loss < self._best.loss):
            self._best = outcome

    def thresholds(self, whole_under_way: bool, proposal: Proposal) -> list[tuple[int, float]]:
        """(rung, the worst loss that goes on), for the next trial.

        `whole_under_way` says that a running trial has no thresholds.
        """
        # Only a trial that is let run can show that slow starters win, and the user needs more
        # than one model to choose from.
        overdue = self._spent_since_whole >= _MOST_WITHOUT_WHOLE and not whole_under_way
        if self._best is None or overdue:
            return []
        leader, others = self._field(proposal)
        if leader is None:
            return []
        curves = Curves([leader, *others], len(self._rungs))
        best = float(curves.levels[0, -1])
        offset, _, deviation = _to_the_end(curves, 0)
        lead = np.array((best - offset) / deviation)
        log_of_new_trial = math.log(deviation) + float(log_unit_improvement(lead))
        rivals = [each for each in others if not each.excess]
        rivals = rivals if len(rivals) >= _RIVALS else [leader, *rivals]
        thresholds = []
        for level, rung in enumerate(self._rungs[: len(curves.steps) - 1]):
            offset, slope, deviation = _to_the_end(curves, level + 1)
            if slope < _WEAKEST_LINK:
                continue
            asked = _LEAST_IMPROVEMENT * math.sqrt(1 - rung / self._max_epochs) / deviation
            needed = (
                np.interp(log_of_new_trial + math.log(asked), _LOG_IMPROVEMENTS, _LEADS) * deviation
            )
            worst = curves.loss_at(float(best - needed - offset) / slope)
            if (worst := max(worst, _leaders_loss(rivals, level))) < math.inf:
                thresholds.append((rung, worst))
        return thresholds

    def _field(self, proposal: Proposal) -> tuple[Outcome | None, list[Outcome]]:
        """The complete trial to beat, and the others to learn from."""
        return self._best, [each for each in self._outcomes if each is not self._best]


class LikeCostRule(StoppingRule):
    """For several objectives: a trial has only to beat the best that costs no more than it will."""

    def __init__(self, max_epochs: int, space: Space, hints: Hints) -> None:
        super().__init__(max_epochs)
        self._space, self._processes = space, MetricProcesses(space, hints)

    def observe(self, outcome: Outcome) -> None:
        super().observe(outcome)
        self._processes.take_fits(outcome.proposal.notes)

    def _field(self, proposal: Proposal) -> tuple[Outcome | None, list[Outcome]]:
        outcomes = self._outcomes
        proposals = [*(each.proposal for each in outcomes), proposal]
        rows = self._space.canonical(self._space.snap(np.array([p.vector for p in proposals])))
        costs = np.array([each.costs for each in outcomes])
        may_lead = np.array([each.share == 1 and not each.excess for each in outcomes])
        distances = np.zeros(len(outcomes))
        for process, values in zip(self._processes.of(rows[:-1], costs), costs.T, strict=True):
            if process:
                mean, deviation = process.predict(rows[-1:])
                gaps = process.levels_of(rows[:-1], values) - mean
                may_lead &= gaps <= _SAME_COST - _DOUBT * deviation
                distances += gaps**2
        cheaper = [outcomes[index] for index in np.flatnonzero(may_lead)]
        leader = min(cheaper, key=lambda each: each.loss, default=None)
        nearest = np.argsort(distances, kind="stable")[: max(len(outcomes) // 2, _FEWEST_ALIKE)]
        return leader, [outcomes[index] for index in nearest if outcomes[index] is not leader]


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
