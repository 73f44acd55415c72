"""What the trials' curves have shown: how the loss at one rung foretells the loss at the next.

The stopping rule and the surrogate both reason from this. A level is a rung, or the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.search.base import Outcome, Proposal, Reports

_RUNGS = (1 / 8, 1 / 4, 1 / 2)  # of a whole training
_DIVERGED = 50  # times the median distance from the best loss

# What is believed of a step before the trials say otherwise. Its scatter is taken to grow with
# the usual gain, with the spread at the level before, and with how much curves wobble.
_SLOPE, _SLOPE_SPREAD = 0.9, 0.35
_OF_GAIN, _OF_SPREAD, _OF_WOBBLE, _LEAST_SCATTER = 0.4, 0.25, 4.0, 0.07
_BELIEF_IN_TRIALS = 2
_FAILURE_SURPRISE = 3.0  # in scatters


def rungs_of(max_epochs: int | None) -> list[int]:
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
    """`curve` holds (epochs done, loss) pairs."""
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
    """The loss at a level is `offset + slope *` that at the level before, give or take."""

    offset: float
    slope: float
    scatter: float
    trials: int  # that it was learnt from


class OneLayer:
    """Standardised values with no curves, in the form that the surrogate takes."""

    def __init__(self, values: Floats) -> None:
        self.order, self.reached = np.arange(len(values)), np.ones((len(values), 1), bool)
        self.surprises, self.steps = values[:, None], [Step(0.0, 0.0, 1.0, len(values))]


class Curves:
    """Some outcomes at each level that they reached, with the poor end of the scale compressed.

    That begins at the median distance from the best loss, or at `least_gap` if that is more.

    Attributes:
        order: indexes of the outcomes, longest first. The other arrays' rows follow it.
        reached: which levels each got to. A failed trial counts as the worst at all of them.
        steps: one for each level. The first has no slope: it is the spread of new trials.
        surprises: how far each loss lay from its step's line, in scatters.
    """

    def __init__(self, outcomes: Sequence[Outcome], rungs: int, least_gap: float = 0.0) -> None:
        losses = _losses_by_level(outcomes, rungs)
        lengths = (~np.isnan(losses)).sum(axis=1)
        self.order = np.argsort(-lengths, kind="stable")
        losses, lengths = losses[self.order], lengths[self.order]
        self.reached = np.arange(losses.shape[1]) < lengths[:, None]
        self._failed = losses[:, 0] == np.inf
        last = np.arange(len(losses)), lengths - 1
        self._floor = float(np.nanmin(losses)) / 2  # halves, which cannot overflow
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
        """Back from the compressed scale; infinite where it overflows."""
        return 2 * (self._floor + self._typical * math.expm1(min(level, 700.0)))

    def _capped(self, gaps: Floats, last: tuple[np.ndarray, np.ndarray]) -> Floats:
        """Without a cap, one diverged loss would flatten all other differences."""

        def worst_sound(some: Floats) -> float:
            usual = max(_median_gap(some), self._typical)
            return float(some[some / _DIVERGED <= usual].max(initial=self._typical))

        worst = worst_sound(gaps[last])
        return np.minimum(gaps, [max(worst_sound(level), worst) for level in gaps.T])

    def _first_step(self) -> Step:
        first = self.levels[:, 0]
        return Step(float(first.mean()), 0.0, max(float(first.std()), _LEAST_SCATTER), len(first))

    def _step_to(self, level: int) -> Step:
        """A straight line, drawn toward the belief while few trials have come this far."""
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
            variance = _BELIEF_IN_TRIALS * believed + misses @ misses
            variance /= _BELIEF_IN_TRIALS + count - 1
        return Step(float(end - slope * start), float(slope), math.sqrt(variance), count)

    def _surprises(self) -> Floats:
        offsets, slopes, scatters, _ = np.array(self.steps).T
        misses = self.levels - offsets
        misses[:, 1:] -= slopes[1:] * self.levels[:, :-1]
        surprises = np.where(self.reached, misses / scatters, 0.0)
        surprises[self._failed, 1:] = surprises[self._failed, 1:].clip(0, _FAILURE_SURPRISE)
        return surprises


def _median_gap(gaps: Floats) -> float:
    behind = np.sort(gaps[(gaps > 0) & (gaps < np.inf)])
    return float(behind[(len(behind) - 1) // 2]) if len(behind) else 0.0


def _losses_by_level(outcomes: Sequence[Outcome], rungs: int) -> Floats:
    """A row for each outcome, with NaN past its end. Levels that none reached are left out."""
    losses = np.array([outcome.loss for outcome in outcomes])
    if not rungs or not any(outcome.reports for outcome in outcomes):
        return losses[:, None]
    bests = np.array([each.reports.best if each.reports else each.loss for each in outcomes])
    whole = np.flatnonzero([each.share == 1 and each.loss < math.inf for each in outcomes])
    if len(set(bests[whole])) == 1 < len(set(losses[whole])):  # the reports tell nothing
        return np.where([each.share == 1 for each in outcomes], losses, np.inf)[:, None]
    rows = []
    for outcome, best in zip(outcomes, bests.tolist(), strict=True):
        passed = outcome.reports.at_rungs if outcome.reports else []
        # One that ended before the first rung stands there with what it had.
        length = rungs + 1 if outcome.share == 1 else max(len(passed), 1)
        rows.append(passed + [best] * (length - len(passed)) + [math.nan] * (rungs + 1 - length))
    levels = np.array(rows)
    # A function may return another measure than it reports. Its order counts, on their scale.
    ranked = np.sort(losses[whole])
    levels[whole, -1] = np.sort(bests[whole])[ranked.searchsorted(losses[whole])]
    return levels[:, : max(np.isfinite(levels).any(axis=0).sum(), 1)]
