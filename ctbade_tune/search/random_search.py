"""Random search is the baseline for the other strategies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.random import Generator

from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Outcome, Proposal, Search, Strategy


@dataclass(kw_only=True)
class RandomSearch(Strategy):
    """This strategy draws every trial uniformly, and learns nothing from the results."""

    name = "random"
    trades_off = True

    def start(self, space: Space, seed: int, hints: Hints) -> Search:
        """Return a new search of this space, which proposes trials and is told their scores."""
        return _Uniform(len(space))


@dataclass
class _Uniform:
    dimension: int

    def ask(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal:
        return Proposal(rng.random(self.dimension))

    def tell(self, outcome: Outcome) -> None:
        pass
