"""This module implements p-ADE (Bi and Xiao)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Candidates, Evolution, Genes
from ctbade_tune.search.operators import binomial, pick_others


@dataclass(kw_only=True)
class PADE(Evolution):
    """p-ADE sets each member's parameters from the generation and the member's relative fitness.

    The paper's "second moment" is read as the standard deviation, and a member's earlier best as
    the position that it last left. Donors are pulled toward the origin, which in `tune` is the
    middle of the space.
    """

    name = "p_ade"

    def prepare(self, rng: Generator) -> None:
        self.previous = self.x.copy()

    def standing(self) -> Floats:
        """Return each member's s: 0 for the best, and 1 for the worst or for one that failed."""
        finite = np.isfinite(self.fitness)
        standing = np.ones(self.size)
        if finite.any():
            gaps = self.fitness[finite] - self.fitness[finite].min()
            standing[finite] = gaps / (gaps.max() or 1)
        return standing

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        everyone = self.standing()
        standing, late = everyone[targets], 2**self.progress - 1
        early = 1 - late
        inertia = rate = 0.1 + 0.8 * (early + standing) / 2
        pull = 0.3 + 0.6 * (late + standing) / 2
        scale = 0.3 + 0.6 * (early + 1 - standing) / 2
        # The paper's "second moment" is read as the standard deviation, which has the
        # fitness's own unit. The standing is the fitness rescaled, so it sorts members alike.
        offset, spread = standing - everyone.mean(), everyone.std()
        x = self.x[targets]
        donors = (
            inertia[:, None] * self.x[pick_others(rng, targets, self.size, 1)[0]]
            + (pull * (offset >= -spread))[:, None] * (self.x[self.fitness.argmin()] - x)
            + (scale * (offset <= spread))[:, None] * (self.previous[targets] - x)
        )
        genes = {"F": scale, "CR": rate, "W": inertia, "K": pull}
        return binomial(rng, x, donors, rate[:, None]), genes

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        won = candidates.targets[wins]
        self.previous[won] = self.x[won]
