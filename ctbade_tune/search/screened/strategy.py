"""The default strategy picks the search that suits a study's objectives and limits."""

from __future__ import annotations

from dataclasses import dataclass

from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Search, Strategy
from ctbade_tune.search.screened.search import ScreenedSearch
from ctbade_tune.search.screened.tradeoffs import TradeoffSearch


@dataclass(kw_only=True)
class Screened(Strategy):
    """This is the default strategy: CTbADE, with a Gaussian process to screen its candidates.

    One set of settings serves every task, so it has no options.
    """

    name = "screened"
    trades_off = learns_from_sources = True

    def start(self, space: Space, seed: int, hints: Hints) -> Search:
        """Return a new search of this space, which proposes trials and is told their scores."""
        kind = TradeoffSearch if hints.costs or hints.limits else ScreenedSearch
        return kind(space, seed, hints)
