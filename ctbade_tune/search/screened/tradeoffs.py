"""This module extends screened CTbADE to several objectives and to limits.

The objectives after the first are called costs here. The hypervolume is the best loss within a
budget for each cost, summed over all budgets. So a candidate's acquisition value is its expected
improvement on the best within a budget, times its chance to be within that budget and the limits,
summed over many budgets. Without costs there is one budget, which every trial is within.

The population ranks by dominance, and the front by crowding distance (Deb et al., 2002). Each donor
starts from a random member, and the track reverses after a generation that adds nothing to the
front. Until a trial meets the limits, only the chances to meet them and not to fail count.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.pareto import crowding, dominates
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Outcome
from ctbade_tune.search.operators import draw_below, latin_hypercube
from ctbade_tune.search.screened.prior import beats_on_loss
from ctbade_tune.search.screened.search import Score, ScreenedSearch
from ctbade_tune.search.surrogate.gaussian_process import most_telling
from ctbade_tune.search.surrogate.metric_process import MetricProcess, MetricProcesses
from ctbade_tune.search.surrogate.scales import WIDEST_RATIO, extent, sound

_BUDGETS = (1, 32, 128, 288)  # how many budgets are sampled, indexed by the number of costs
# Two or more costs already spread the trials out, so less exploration is needed.
_EXPLORATION, _EXPLORATION_WITH_COSTS = 1.5, 0.7
_UNBOUNDED = 0.1  # the share of budgets that are infinite, so the front can grow at its costly end
_MARGIN = 0.1  # a loss is poor once it lies beyond the front by this share of the front's span


class TradeoffSearch(ScreenedSearch):
    """This is the screened search for a study with several objectives, or with limits."""

    def __init__(self, space: Space, seed: int, hints: Hints) -> None:
        super().__init__(space, seed, hints)
        self.exploration = _EXPLORATION if hints.costs < 2 else _EXPLORATION_WITH_COSTS
        self._processes = MetricProcesses(space, hints)
        self._measured = np.empty((0, hints.costs + len(hints.limits)))
        self._losses = np.empty((0, 1 + hints.costs))  # infinite where unknown or beyond a limit
        self._dominators = np.empty(0, np.intp)  # how many trials dominate each trial
        self._advances = 0  # how many trials were on the front when they were told

    def tell(self, outcome: Outcome) -> None:
        if outcome.excess == math.inf:
            # No process can learn where a metric is missing or infinite. Count the trial as failed,
            # since the search does avoid failures.
            limited = tuple(v if math.isfinite(v) else math.nan for v in outcome.limited)
            outcome = replace(outcome, loss=math.inf, share=1.0, reports=None, limited=limited)
        losses = np.array([outcome.loss, *outcome.costs])
        losses[np.isnan(losses) | (outcome.excess > 0) | (outcome.loss == math.inf)] = np.inf
        above = dominates(self._losses, losses).sum()
        self._dominators = np.append(self._dominators + dominates(losses, self._losses), above)
        self._losses = np.vstack([self._losses, losses])
        self._measured = np.vstack([self._measured, [*outcome.costs, *outcome.limited]])
        self._advances += not above and losses[0] < math.inf
        self._processes.take_fits(outcome.proposal.notes)
        super().tell(outcome)

    @staticmethod
    def beats(one: Outcome, other: Outcome) -> bool:
        """Return whether `one` is nearer to the limits, or else better in any objective."""
        if one.excess or other.excess:
            return _violation(one) < _violation(other)
        return beats_on_loss(one, other) or bool(np.less(one.costs, other.costs).any())

    def fitness(self) -> Floats:
        """Return minus the count of the front's advances, so the track reverses if it stalls."""
        return np.array([-float(self._advances)])

    def has_two_results(self) -> bool:
        return sum(not outcome.failed for outcome in self._outcomes) >= 2

    def ranking(self) -> list[int]:
        """Return the indexes of the trials told, best first.

        Trials within the limits rank by dominance, and those on the front by crowding distance. The
        others follow, nearest to the limits first.
        """
        spacing = np.zeros(len(self._losses))
        front = (self._dominators == 0) & np.isfinite(self._losses).all(axis=1)
        if front.any():
            spacing[front] = crowding(self._losses[front])
        distances = np.array([_violation(outcome) for outcome in self._outcomes])
        order = np.lexsort((self._losses[:, 0], -spacing, self._dominators, distances))
        return list(order.tolist())

    def bases(self, parents: Floats, count: int, rng: Generator) -> Floats:
        """Return random parents as base vectors if there are costs, as a front has no one best."""
        if not self._hints.costs:
            return super().bases(parents, count, rng)
        return parents[draw_below(rng, len(parents), count)]

    def acquisition(self, in_flight: Floats, notes: dict[str, Any], rng: Generator) -> Score:
        """Return a function that gives each row's log acquisition value, as the module defines."""
        ranking, told, split = self.ranking(), np.array(self._rows), self._hints.costs
        seen = most_telling(ranking)
        processes = self._processes.refitted(told[seen], self._measured[seen], len(told), notes)
        limits = list(zip(processes[split:], self._hints.limits, strict=True))

        def log_chance(rows: Floats) -> Floats:
            chances = (
                process.log_chance_within(rows, *ends) for process, ends in limits if process
            )
            return sum(chances, np.zeros(len(rows)))

        # Trials in flight, and stopped ones, are rivals if they are likely to meet the limits.
        seen = most_telling([index for index in ranking if self._outcomes[index].share])
        rows = np.vstack([told[seen], in_flight])
        measured = np.vstack(
            [self._measured[seen], np.full((len(in_flight), len(processes)), np.nan)]
        )
        rivals = np.append(sound(self._losses[seen, 0]), np.ones(len(in_flight), bool))
        if (unsure := rivals & np.isnan(measured[:, split:]).any(axis=1)).any():
            rivals[unsure] = log_chance(rows[unsure]) > math.log(0.5)
        if not rivals[: len(seen)].any():
            return self._feasibility_score(log_chance, most_telling(ranking))

        # Trials crowd at the best losses. If they alone set the scale and what counts as poor,
        # the cheap end of the front would be given up, and they would crowd ever more.
        far, gap = self._far_end(seen)
        posterior = self.posterior(seen, in_flight, notes, gap)
        levels = np.append(posterior.observed, posterior.predict(in_flight)[0])
        poor = max(np.median(levels), levels[far] + _MARGIN * (levels[far] - levels.min()))
        spent = zip(processes[:split], measured[rivals].T, strict=False)
        costs = [
            (process, values) for process, values in spent if process and not np.isnan(values).all()
        ]
        budgets = _Budgets(costs, rows[rivals], levels[rivals], poor, rng)

        def score(candidates: Floats) -> Floats:
            gains = posterior.log_improvements(candidates, budgets.bests, self.exploration_now)
            top = gains.max(axis=1)
            total = (np.exp(gains - top[:, None]) * budgets.chances(candidates)).sum(axis=1)
            return np.asarray(top + np.log(total + 1e-300) + log_chance(candidates))

        return score

    def _feasibility_score(self, log_chance: Score, seen: list[int]) -> Score:
        """Return the score to use while no trial is within the limits.

        It is the log probability of meeting the limits without failing.
        """
        failed = np.array([self._outcomes[index].failed for index in seen], float)
        if not failed.any():
            return log_chance
        process = self._processes.unfitted(np.array([self._rows[index] for index in seen]), failed)
        return lambda rows: log_chance(rows) + process.log_chance_within(rows, None, 0.5)

    def _far_end(self, seen: list[int]) -> tuple[int, float]:
        """Return where in `seen` the front's worst loss is, and half its distance from the best."""
        losses = self._losses[seen, 0]
        on_front = (self._dominators[seen] == 0) & sound(losses)
        far = np.where(on_front, losses, -np.inf).argmax() if on_front.any() else losses.argmin()
        return int(far), losses[far] / 2 - losses.min() / 2


def _violation(outcome: Outcome) -> float:
    """Return how far a trial is beyond the limits, or infinity if it failed."""
    return math.inf if outcome.failed else outcome.excess


class _Budgets:
    """This is a sample of cost budgets, grouped by the best loss that a rival has within each.

    No budget lies below the cheapest rival, because real costs have floors that a Gaussian process
    does not know of. A loss worse than `poor` is worth nothing, so `poor` is also the best loss of
    a budget that holds no rival. Losses are on the surrogate's scale.
    """

    def __init__(
        self,
        costs: list[tuple[MetricProcess, Floats]],
        rows: Floats,
        levels: Floats,
        poor: float,
        rng: Generator,
    ) -> None:
        count = _BUDGETS[min(len(costs), len(_BUDGETS) - 1)]
        within = np.ones((len(rows), count), bool)
        self._budgets = []
        shares = latin_hypercube(rng, count, len(costs)).T / (1 - _UNBOUNDED)
        for (process, values), share in zip(costs, shares, strict=True):
            bounded = _between(extent(values)[0], process.high, share)
            budgets = process.level(np.where(share < 1, bounded, np.inf))
            within &= process.levels_of(rows, values)[:, None] <= budgets
            self._budgets.append((process, budgets))
        bests = np.where(within, levels[:, None], np.inf).min(axis=0)
        self.bests, group = np.unique(bests.clip(max=max(poor, levels.min())), return_inverse=True)
        self._groups = group[:, None] == np.arange(len(self.bests))

    def chances(self, rows: Floats) -> Floats:
        """Return the expected number of budgets in each group that each row is within."""
        chances = np.ones((len(rows), len(self._groups)))
        for process, budgets in self._budgets:
            mean, deviation = process.predict(rows)
            chances *= ndtr((budgets - mean[:, None]) / deviation[:, None])
        return np.asarray(chances @ self._groups)


def _between(low: float, high: float, shares: Floats) -> Floats:
    """Return the values that lie these `shares` of the way from `low` to `high`.

    If the ends have the same sign, every other value is on a log scale, because to some users twice
    as fast is always the same gain.
    """
    values = low + shares * (max(high - low, 0) or abs(low) or 1.0)
    if low * high > 0 and low < high:
        near, far = sorted([abs(low), abs(high)])
        near = max(near, far / WIDEST_RATIO)
        values[::2] = np.sign(low) * near * (far / near) ** shares[::2]
    return values
