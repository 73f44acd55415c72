"""This module implements JADE (Zhang and Sanderson, 2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_among, check_between
from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Candidates, Evolution, Genes
from ctbade_tune.search.operators import (
    binomial,
    current_to,
    draw_around,
    pick_among_best,
    pick_others,
)


@dataclass(kw_only=True)
class JADE(Evolution):
    """JADE draws F and CR around means that move toward the values of winning trials.

    Attributes:
        mutation: "current-to-pbest" or "rand-to-pbest".
        archive: whether replaced parents also supply differences.
        p: the share of the population that counts as best.
        c: the learning rate of the means.
    """

    name = "jade"

    mutation: str = "current-to-pbest"
    archive: bool = True
    p: float = 0.05
    c: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_among("mutation", self.mutation, ("current-to-pbest", "rand-to-pbest"))
        check_between("p", self.p, 0, 1)
        check_between("c", self.c, 0, 1)

    def prepare(self, rng: Generator) -> None:
        self.mean_F = self.mean_CR = 0.5
        self.replaced = self.x[:0].copy()
        self._winners: list[Floats] = []

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        x, count = self.x, len(targets)
        scale, rate = draw_around(rng, self.mean_F, self.mean_CR, count)
        leaders = x[pick_among_best(rng, self.fitness, round(self.p * self.size), count)]
        from_random = self.mutation == "rand-to-pbest"
        picks = pick_others(rng, targets, self.size, 2 + from_random, len(self.replaced))
        others = np.concatenate([x, self.replaced]).take(picks, axis=0)
        base = others[0] if from_random else x[targets]
        donors = current_to(base, leaders, others[-2], others[-1], scale[:, None], scale[:, None])
        return binomial(rng, x[targets], donors, rate[:, None]), {"F": scale, "CR": rate}

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        self._winners.append(np.array([candidates.genes["F"][wins], candidates.genes["CR"][wins]]))
        if self.archive:
            self.replaced = np.concatenate([self.replaced, self.x[candidates.targets[wins]]])

    def adapt(self, rng: Generator) -> None:
        scales, rates = np.hstack(self._winners)
        self._winners = []
        if len(scales):
            self.mean_F += self.c * (scales @ scales / scales.sum() - self.mean_F)
            self.mean_CR += self.c * (rates.mean() - self.mean_CR)
        if len(self.replaced) > self.size:
            self.replaced = self.replaced[rng.permutation(len(self.replaced))[: self.size]]
