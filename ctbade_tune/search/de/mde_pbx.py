"""This module implements MDE_pBX (Islam et al., 2012)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_between
from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Candidates, Evolution, Genes
from ctbade_tune.search.operators import (
    binomial,
    current_to,
    draw_around,
    pick_among_best,
    pick_others,
)

_POWER = 1.5


@dataclass(kw_only=True)
class MDEpBX(Evolution):
    """MDE_pBX mutates toward the best of a random group, and crosses with one of the p best.

    `q` is the group's share of the population.
    """

    name = "mde_pbx"

    q: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("q", self.q, 0, 1)

    def prepare(self, rng: Generator) -> None:
        self.mean_F, self.mean_CR = 0.5, 0.6
        self._winners: list[Floats] = []
        # The best rank in a random group has this distribution, so no group needs to be drawn.
        group, left = max(round(self.q * self.size), 1), np.arange(self.size, 0, -1)
        self._rank_cdf = 1 - np.cumprod(np.maximum(1 - group / left, 0))

    @property
    def mates(self) -> int:
        """This is the paper's p, which shrinks from half of the population to one."""
        return max(int(np.ceil(self.size / 2 * (1 - self.progress))), 1)

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        x, count = self.x, len(targets)
        scale, rate = draw_around(rng, self.mean_F, self.mean_CR, count)
        ranks = self._rank_cdf.searchsorted(rng.random(count))
        leaders = x[self.fitness.argsort(kind="stable")[ranks]]
        first, second = x[pick_others(rng, targets, self.size, 2)]
        donors = current_to(x[targets], leaders, first, second, scale[:, None], scale[:, None])
        mates = x[pick_among_best(rng, self.fitness, self.mates, count)]
        return binomial(rng, mates, donors, rate[:, None]), {"F": scale, "CR": rate}

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        self._winners.append(np.array([candidates.genes["F"][wins], candidates.genes["CR"][wins]]))

    def adapt(self, rng: Generator) -> None:
        winners, self._winners = np.hstack(self._winners), []
        if winners.size:
            scale, rate = (winners**_POWER).mean(axis=1) ** (1 / _POWER)
            self.mean_F += (1 - rng.uniform(0.8, 1)) * (scale - self.mean_F)
            self.mean_CR += (1 - rng.uniform(0.9, 1)) * (rate - self.mean_CR)
