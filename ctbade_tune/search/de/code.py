"""This module implements CoDE, the composite differential evolution (Wang, Cai and Zhang, 2011)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.search.evolution import Evolution, Genes
from ctbade_tune.search.operators import (
    binomial,
    current_to,
    draw_below,
    pick_others,
    rand_1,
    rand_1_bin,
)

_SCALES, _RATES = np.array([[1.0, 1.0, 0.8], [0.1, 0.9, 0.2]])


@dataclass(kw_only=True)
class CoDE(Evolution):
    """CoDE breeds three trials for each target, and keeps the best of the four vectors.

    The first factor of rand/2 is uniform, as in the authors' program.
    """

    name = "code"
    smallest_population = 6
    trials_per_target = 3

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        pairs = draw_below(rng, len(_SCALES), len(targets))
        genes = {"F": _SCALES[pairs], "CR": _RATES[pairs]}
        x, scale, rate = self.x, genes["F"][:, None], genes["CR"][:, None]
        if turn == 0:
            return rand_1_bin(rng, x, targets, scale, rate), genes
        if turn == 1:
            # rand/2, whose first factor is uniform in the authors' own program.
            others = x.take(pick_others(rng, targets, self.size, 5), axis=0)
            base = rand_1(others[0], others[1], others[2], rng.random(scale.shape))
            donors = rand_1(base, others[3], others[4], scale)
            return binomial(rng, x.take(targets, axis=0), donors, rate), genes
        # current-to-rand/1 has no crossover, which keeps it rotation-invariant.
        others = x.take(pick_others(rng, targets, self.size, 3), axis=0)
        pull = rng.random(scale.shape)
        return current_to(x[targets], others[0], others[1], others[2], pull, scale), genes
