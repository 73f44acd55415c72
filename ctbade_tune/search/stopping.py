"""Early stopping ends a trial when its expected improvement has become too small.

The improvement is measured from the best complete trial within the limits. If early scores say
little about the final one, a poor early score lowers it little, and the trial continues.

Each step from one rung to the next is modelled as a straight line with scatter, fitted to the last
300 trials and the best one. Chained together, the steps forecast the final score. A trial stops
when its expected improvement is below 0.7 sqrt(share left to train) times that of a new trial.

Three rules override the forecast. Nothing stops before one trial is complete. The best fifth at a
rung always continue. After two trainings' worth of stopped trials, one trial runs to the end,
because only such a trial can show that slow starters win.

With several objectives, a trial must beat the best complete trial that costs no more than it is
predicted to, and the lines are fitted to the half of the trials that are nearest to it in cost.
"""

from __future__ import annotations

import math

import numpy as np

from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Outcome, Proposal
from ctbade_tune.search.surrogate.curves import Curves, rungs_of
from ctbade_tune.search.surrogate.gaussian_process import log_unit_improvement
from ctbade_tune.search.surrogate.metric_process import MetricProcesses

# The required improvement, relative to a new trial's. It shrinks as a trial nears its end.
_LEAST_IMPROVEMENT = 0.7
_DEVIATION_FACTOR = 0.7  # narrows the forecast, since few curves stray as far as a normal's tails
_PROTECTED_SHARE = 0.2  # the best fifth at a rung is never stopped
_MIN_RIVALS = 4  # with at least this many other trials, that fifth is found without the best trial
_FULL_TRIAL_INTERVAL = 2.0  # trainings spent on stopped trials, before one runs to the end
_MIN_SLOPE = 0.02  # a rung with a smaller slope to the final loss stops nothing
_MAX_HISTORY = 300
_MIN_NEIGHBOURS = 5
_SAME_COST = 0.1  # costs count as equal within this fraction of the spread between trials
_COST_MARGIN = 0.5  # standard deviations by which a trial may turn out cheaper than predicted

# This table inverts `log_unit_improvement` by interpolation.
_LEADS = np.linspace(-40, 40, 801)
_LOG_IMPROVEMENTS = log_unit_improvement(_LEADS)


def stopping_rule(space: Space, hints: Hints) -> StoppingRule | None:
    """Return the rule that suits the study, or None if it has no `max_epochs`."""
    if not hints.max_epochs:
        return None
    if hints.costs:
        return CostAwareRule(hints.max_epochs, space, hints)
    return StoppingRule(hints.max_epochs)


class StoppingRule:
    """This rule learns from finished trials, and sets stopping thresholds for new ones."""

    def __init__(self, max_epochs: int) -> None:
        self._max_epochs, self._rungs = max_epochs, rungs_of(max_epochs)
        self._outcomes: list[Outcome] = []
        self._best: Outcome | None = None
        self._spent_since_full_trial = 0.0

    def observe(self, outcome: Outcome) -> None:
        if not outcome.reports:
            return
        self._outcomes = [*self._outcomes[1 - _MAX_HISTORY :], outcome]
        whole = outcome.share == 1
        self._spent_since_full_trial = (
            0.0 if whole else self._spent_since_full_trial + outcome.share
        )
        if whole and not outcome.excess and (self._best is None or outcome.loss < self._best.loss):
            self._best = outcome

    def thresholds(self, whole_under_way: bool, proposal: Proposal) -> list[tuple[int, float]]:
        """Return the next trial's thresholds, as pairs of (rung, worst loss that continues).

        `whole_under_way` says that some running trial has no thresholds, and so will train in full.
        """
        # Only a trial that runs to the end can show that slow starters win, and the user needs
        # more than one model to choose from.
        overdue = self._spent_since_full_trial >= _FULL_TRIAL_INTERVAL and not whole_under_way
        if self._best is None or overdue:
            return []
        leader, others = self._leader_and_others(proposal)
        if leader is None:
            return []
        curves = Curves([leader, *others], len(self._rungs))
        best = float(curves.levels[0, -1])
        offset, _, deviation = _chain_steps(curves, 0)
        lead = np.array((best - offset) / deviation)
        log_of_new_trial = math.log(deviation) + float(log_unit_improvement(lead))
        rivals = [other for other in others if not other.excess]
        rivals = rivals if len(rivals) >= _MIN_RIVALS else [leader, *rivals]
        thresholds = []
        for level, rung in enumerate(self._rungs[: len(curves.steps) - 1]):
            offset, slope, deviation = _chain_steps(curves, level + 1)
            if slope < _MIN_SLOPE:
                continue
            required_ratio = _LEAST_IMPROVEMENT * math.sqrt(1 - rung / self._max_epochs) / deviation
            needed = (
                np.interp(log_of_new_trial + math.log(required_ratio), _LOG_IMPROVEMENTS, _LEADS)
                * deviation
            )
            worst = curves.loss_at(float(best - needed - offset) / slope)
            if (worst := max(worst, _protected_loss(rivals, level))) < math.inf:
                thresholds.append((rung, worst))
        return thresholds

    def _leader_and_others(self, proposal: Proposal) -> tuple[Outcome | None, list[Outcome]]:
        """Return the complete trial to beat, and the other trials to learn from."""
        return self._best, [outcome for outcome in self._outcomes if outcome is not self._best]


class CostAwareRule(StoppingRule):
    """With several objectives, a trial need only beat the best one that costs no more than it."""

    def __init__(self, max_epochs: int, space: Space, hints: Hints) -> None:
        super().__init__(max_epochs)
        self._space, self._processes = space, MetricProcesses(space, hints)

    def observe(self, outcome: Outcome) -> None:
        super().observe(outcome)
        self._processes.take_fits(outcome.proposal.notes)

    def _leader_and_others(self, proposal: Proposal) -> tuple[Outcome | None, list[Outcome]]:
        outcomes = self._outcomes
        proposals = [*(outcome.proposal for outcome in outcomes), proposal]
        rows = self._space.canonical(self._space.snap(np.array([p.vector for p in proposals])))
        costs = np.array([outcome.costs for outcome in outcomes])
        may_lead = np.array([outcome.share == 1 and not outcome.excess for outcome in outcomes])
        distances = np.zeros(len(outcomes))
        for process, values in zip(self._processes.of(rows[:-1], costs), costs.T, strict=True):
            if process:
                mean, deviation = process.predict(rows[-1:])
                gaps = process.levels_of(rows[:-1], values) - mean
                may_lead &= gaps <= _SAME_COST - _COST_MARGIN * deviation
                distances += gaps**2
        cheaper = [outcomes[index] for index in np.flatnonzero(may_lead)]
        leader = min(cheaper, key=lambda outcome: outcome.loss, default=None)
        nearest = np.argsort(distances, kind="stable")[: max(len(outcomes) // 2, _MIN_NEIGHBOURS)]
        return leader, [outcomes[index] for index in nearest if outcomes[index] is not leader]


def _protected_loss(outcomes: list[Outcome], level: int) -> float:
    """Return the loss that bounds the best fifth at this rung, or infinity if none reached it."""
    passed = [outcome.reports.at_rungs for outcome in outcomes if outcome.reports]
    losses = sorted(curve[level] for curve in passed if len(curve) > level)
    return losses[int((len(losses) - 1) * _PROTECTED_SHARE)] if losses else math.inf


def _chain_steps(curves: Curves, first_step: int) -> tuple[float, float, float]:
    """Chain the steps from `first_step` on, and return their offset, slope and deviation."""
    offset, slope, variance = 0.0, 1.0, 0.0
    for step in curves.steps[first_step:]:
        offset, slope = step.offset + step.slope * offset, step.slope * slope
        variance = step.slope**2 * variance + step.scatter**2 * (1 + 1 / step.trials)
    return offset, slope, _DEVIATION_FACTOR * math.sqrt(variance)
