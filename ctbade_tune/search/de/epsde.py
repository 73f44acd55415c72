"""This module implements EPSDE (Mallipeddi and Suganthan) with the CTbADE paper's pools."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Candidates, Evolution, Genes
from ctbade_tune.search.operators import (
    binomial,
    current_to,
    draw_below,
    pick_among_best,
    pick_others,
)

# A recipe is a column: current-to-pbest/1/bin (1) or current-to-rand/1 (0), then F, then CR.
RECIPES = np.array([(g, f, cr) for g in (1, 0) for f in (0.5, 0.9) for cr in (0.1, 0.5, 0.9)]).T
_COUNT = RECIPES.shape[1]
_BEST_SHARE = 0.05


@dataclass(kw_only=True)
class EPSDE(Evolution):
    """In EPSDE each member keeps its mutation, F and CR while it wins, and redraws them if not.

    The CTbADE paper leaves two mutations unnamed. Here they are current-to-pbest/1/bin and
    current-to-rand/1.
    """

    name = "epsde"

    def prepare(self, rng: Generator) -> None:
        self.recipes = draw_below(rng, _COUNT, self.size)
        self.wins_by_recipe = np.zeros(_COUNT, dtype=np.intp)

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        recipes, count = self.recipes[targets], len(targets)
        greedy, scale, rate = RECIPES.take(recipes, axis=1)
        picks = pick_others(rng, targets, self.size, 3)
        leaders = pick_among_best(rng, self.fitness, round(_BEST_SHARE * self.size), count)
        picks[0] = np.where(greedy, leaders, picks[0])
        pull = np.where(greedy, scale, rng.random(count))[:, None]
        x, others = self.x.take(targets, axis=0), self.x.take(picks, axis=0)
        donors = current_to(x, others[0], others[1], others[2], pull, scale[:, None])
        trials = binomial(rng, x, donors, np.where(greedy, rate, 1.0)[:, None])
        return trials, {"F": scale, "CR": rate, "recipe": recipes.astype(float)}

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        winning = candidates.genes["recipe"][wins].astype(np.intp)
        self.wins_by_recipe += np.bincount(winning, minlength=_COUNT)
        # A loser draws its new recipe from the pools or from past winners, with equal chance.
        remembered = self.wins_by_recipe / max(self.wins_by_recipe.sum(), 1)
        cumulative = (1 / _COUNT + remembered).cumsum()
        losers = candidates.targets[~wins]
        self.recipes[losers] = cumulative.searchsorted(rng.random(len(losers)) * cumulative[-1])
