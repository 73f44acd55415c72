"""This module implements jDE (Brest et al., 2006)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Candidates, Evolution, Genes
from ctbade_tune.search.operators import rand_1_bin

_REDRAW_CHANCE = 0.1


@dataclass(kw_only=True)
class JDE(Evolution):
    """jDE uses rand/1/bin. Each member has its own F and CR, and keeps new ones if they win."""

    name = "jde"

    def prepare(self, rng: Generator) -> None:
        self.F, self.CR = np.full(self.size, 0.5), np.full(self.size, 0.9)

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        draws = rng.random((4, len(targets)))
        scale = np.where(draws[0] < _REDRAW_CHANCE, 0.1 + 0.9 * draws[1], self.F[targets])
        rate = np.where(draws[2] < _REDRAW_CHANCE, draws[3], self.CR[targets])
        trials = rand_1_bin(rng, self.x, targets, scale[:, None], rate[:, None])
        return trials, {"F": scale, "CR": rate}

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        won = candidates.targets[wins]
        self.F[won], self.CR[won] = candidates.genes["F"][wins], candidates.genes["CR"][wins]
