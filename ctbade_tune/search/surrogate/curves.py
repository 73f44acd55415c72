"""This module learns from the trials' curves how the loss at one rung predicts that at the next.

The stopping rule and the surrogate both use it. A level is a rung, or the end of training.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.search.base import Outcome, Proposal, Reports

_RUNGS = (1 / 8, 1 / 4, 1 / 2)  # as fractions of a full training
_DIVERGED = 50  # a loss has diverged beyond this many times the median distance from the best

# These set the prior of a step. Its scatter is assumed to grow with the mean gain, with the spread
# at the level before, and with how much the curves fluctuate.
_SLOPE, _SLOPE_SPREAD = 0.9, 0.35
_OF_GAIN, _OF_SPREAD, _OF_WOBBLE, _LEAST_SCATTER = 0.4, 0.25, 4.0, 0.07
_PRIOR_WEIGHT = 2  # the prior's scatter counts as this many trials
_FAILURE_SURPRISE = 3.0  # the cap on a failed trial's residuals after the first level, in scatters


def rungs_of(max_epochs: int | None) -> list[int]:
    """Return the epochs at which a trial may be stopped: 1/8, 1/4 and 1/2 of `max_epochs`."""
    if max_epochs is None:
        return []
    return sorted({max(round(max_epochs * share), 1) for share in _RUNGS} - {max_epochs})


def outcome_of(
    proposal: Proposal,
    loss: float,
    curve: Sequence[tuple[int, float]],
    stopped: bool,
    max_epochs: int | None,
    seconds: float = 0.0,
) -> Outcome:
    """Return a trial's `Outcome`, with a summary of its `curve` of (epochs done, loss) pairs."""
    if not curve or max_epochs is None or loss == math.inf:
        return Outcome(proposal, loss, seconds=seconds)
    done, losses = np.array(curve).T
    best = np.minimum.accumulate(losses)
    firsts = done.searchsorted(rungs_of(max_epochs))
    wobble = float(((losses / 2 - best / 2) / len(best)).sum())
    reports = Reports(best[firsts[firsts < len(best)]].tolist(), float(best[-1]), wobble)
    share = min(done[-1] / max_epochs, 1.0) if stopped else 1.0
    return Outcome(proposal, loss, float(share), reports, seconds)


class Step(NamedTuple):
    """A step predicts a level's loss as `offset + slope * previous`, give or take `scatter`."""

    offset: float
    slope: float
    scatter: float
    trials: int  # how many trials the step was fitted to


class OneLayer:
    """This presents standardised values without curves in the form that the surrogate takes."""

    def __init__(self, values: Floats) -> None:
        self.order, self.reached = np.arange(len(values)), np.ones((len(values), 1), bool)
        self.surprises, self.steps = values[:, None], [Step(0.0, 0.0, 1.0, len(values))]


class Curves:
    """This holds the outcomes' losses at each level, and the steps fitted between the levels.

    The poor end of the loss scale is compressed. Compression begins at the median distance from the
    best loss, or at `least_gap` if that is more.

    Attributes:
        order: the indexes of the outcomes, longest first. The other arrays' rows follow it.
        reached: which levels each outcome reached. A failed trial counts as the worst at all.
        steps: a step for each level. The first has no slope: it is the spread of new trials.
        surprises: the residuals, or how far each loss lay from its step's line, in scatters.
    """

    def __init__(self, outcomes: Sequence[Outcome], rungs: int, least_gap: float = 0.0) -> None:
        losses = _losses_by_level(outcomes, rungs)
        lengths = (~np.isnan(losses)).sum(axis=1)
        self.order = np.argsort(-lengths, kind="stable")
        losses, lengths = losses[self.order], lengths[self.order]
        self.reached = np.arange(losses.shape[1]) < lengths[:, None]
        self._failed = losses[:, 0] == np.inf
        last = np.arange(len(losses)), lengths - 1
        self._floor = float(np.nanmin(losses)) / 2  # halved, so that differences cannot overflow
        gaps = losses / 2 - self._floor
        self._typical = max(_median_gap(gaps[last]) or _median_gap(gaps[0]) or 1.0, least_gap / 2)
        self.levels = np.log1p(self._capped(gaps, last) / self._typical)
        wobbles = [
            outcome.reports.wobble / (self._typical + float(gaps[row, -1]))
            for row in np.flatnonzero(self.reached[:, -1]).tolist()
            if (outcome := outcomes[self.order[row]]).reports
        ]
        self._wobble = min(sum(wobbles) / len(wobbles), 1.0) if wobbles else 0.0
        self.steps = [self._first_step(), *map(self._step_to, range(1, losses.shape[1]))]
        self.surprises = self._surprises()

    def loss_at(self, level: float) -> float:
        """Return the loss for a value on the compressed scale, or infinity if it overflows."""
        return 2 * (self._floor + self._typical * math.expm1(min(level, 700.0)))

    def _capped(self, gaps: Floats, last: tuple[np.ndarray, np.ndarray]) -> Floats:
        """Return the gaps with diverged ones capped, since one would flatten all differences."""

        def worst_sound(column: Floats) -> float:
            usual = max(_median_gap(column), self._typical)
            return float(column[column / _DIVERGED <= usual].max(initial=self._typical))

        worst = worst_sound(gaps[last])
        return np.minimum(gaps, [max(worst_sound(level), worst) for level in gaps.T])

    def _first_step(self) -> Step:
        first = self.levels[:, 0]
        return Step(float(first.mean()), 0.0, max(float(first.std()), _LEAST_SCATTER), len(first))

    def _step_to(self, level: int) -> Step:
        """Fit the line from the previous level to this one, shrunk toward the prior.

        The prior matters only while few trials have come this far.
        """
        sound = self.reached & ~self._failed[:, None]
        before, after = self.levels[sound[:, level], level - 1 : level + 1].T
        count = len(after)
        start, end = before.sum() / count, after.sum() / count
        believed = (
            (_OF_GAIN * (start - end)) ** 2
            + _OF_SPREAD**2 * self.levels[sound[:, level - 1], level - 1].var()
            + (_OF_WOBBLE * self._wobble) ** 2
            + _LEAST_SCATTER**2
        )
        x, y, variance = before - start, after - end, believed
        for _ in range(2):  # the slope and the variance each depend on the other
            pull = variance / _SLOPE_SPREAD**2
            slope = (x @ y + pull * _SLOPE) / (x @ x + pull)
            misses = y - slope * x
            variance = _PRIOR_WEIGHT * believed + misses @ misses
            variance /= _PRIOR_WEIGHT + count - 1
        return Step(float(end - slope * start), float(slope), math.sqrt(variance), count)

    def _surprises(self) -> Floats:
        offsets, slopes, scatters, _ = np.array(self.steps).T
        misses = self.levels - offsets
        misses[:, 1:] -= slopes[1:] * self.levels[:, :-1]
        surprises = np.where(self.reached, misses / scatters, 0.0)
        surprises[self._failed, 1:] = surprises[self._failed, 1:].clip(0, _FAILURE_SURPRISE)
        return surprises


def _median_gap(gaps: Floats) -> float:
    """Return the median of the positive, finite gaps, or 0 if there are none."""
    behind = np.sort(gaps[(gaps > 0) & (gaps < np.inf)])
    return float(behind[(len(behind) - 1) // 2]) if len(behind) else 0.0


def _losses_by_level(outcomes: Sequence[Outcome], rungs: int) -> Floats:
    """Return a row of losses for each outcome, with NaN past the last level that it reached.

    Levels that no outcome reached are left out.
    """
    losses = np.array([outcome.loss for outcome in outcomes])
    if not rungs or not any(outcome.reports for outcome in outcomes):
        return losses[:, None]
    bests = np.array(
        [outcome.reports.best if outcome.reports else outcome.loss for outcome in outcomes]
    )
    whole = np.flatnonzero([outcome.share == 1 and outcome.loss < math.inf for outcome in outcomes])
    if len(set(bests[whole])) == 1 < len(set(losses[whole])):  # the reports tell nothing
        return np.where([outcome.share == 1 for outcome in outcomes], losses, np.inf)[:, None]
    rows = []
    for outcome, best in zip(outcomes, bests.tolist(), strict=True):
        passed = outcome.reports.at_rungs if outcome.reports else []
        # A trial that ended before the first rung is placed at that rung, with its best loss.
        length = rungs + 1 if outcome.share == 1 else max(len(passed), 1)
        rows.append(passed + [best] * (length - len(passed)) + [math.nan] * (rungs + 1 - length))
    levels = np.array(rows)
    # A function may return a different metric than it reports. So the last level takes its order
    # from the returned values, and its scale from the reports.
    ranked = np.sort(losses[whole])
    levels[whole, -1] = np.sort(bests[whole])[ranked.searchsorted(losses[whole])]
    return levels[:, : max(np.isfinite(levels).any(axis=0).sum(), 1)]
