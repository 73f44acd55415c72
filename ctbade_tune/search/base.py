"""This module defines the interface between a study and a search strategy.

Vectors lie in the unit cube, and a lower loss is better.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.sources import Source
from ctbade_tune.core.space import Space


@dataclass(frozen=True, slots=True)
class Proposal:
    """A proposal is a point of the unit cube that a search wants to have evaluated."""

    vector: Floats
    # JSON data that the search wants back with the result. "F", "CR" and "reversals" are also
    # shown to the user. A configuration that the search did not propose comes with none.
    notes: Mapping[str, Any] = field(default_factory=dict)


class Reports(NamedTuple):
    """This summarises a trial's learning curve for the surrogate and the stopping rule."""

    at_rungs: list[float]  # the best loss so far, at each rung that the trial reached
    best: float
    wobble: float  # half of the mean distance between a reported loss and the best so far


@dataclass(frozen=True, slots=True)
class Outcome:
    """An outcome is what a search is told about a finished trial."""

    proposal: Proposal
    loss: float  # of the first objective; infinite if the trial failed, or never trained
    # The fraction of a full training that ran: less than 1 if the trial was stopped early, and 0
    # if a limit ended it before its first report.
    share: float = 1.0
    reports: Reports | None = None
    seconds: float = 0.0
    # The losses of the other objectives, and the metrics that have limits. NaN where unknown.
    costs: tuple[float, ...] = ()
    limited: tuple[float, ...] = ()
    excess: float = 0.0  # how far the trial is known to be beyond the limits

    @property
    def failed(self) -> bool:
        return self.loss == math.inf and self.share > 0


@dataclass(frozen=True, kw_only=True)
class Hints:
    """Hints tell a search what the study knows apart from its space.

    A search may ignore every hint except `costs` and `limits`.
    """

    max_epochs: int | None = None
    prior: Floats | None = None  # the user's guess; NaN for each parameter that it leaves out
    sources: tuple[Source, ...] = ()  # earlier studies
    by_the_clock: bool = False  # the budget is time, so cheap trials are worth more
    costs: int = 0  # how many objectives follow the first
    limits: tuple[tuple[float | None, float | None], ...] = ()  # (min, max) of each limit


class Search(Protocol):
    """A search proposes one study's trials. Its state depends only on the outcomes told.

    `ask` changes nothing, so a study resumes by telling the journal's outcomes again.
    Outcomes come in any order.
    """

    def ask(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal: ...

    def tell(self, outcome: Outcome) -> None: ...


@dataclass(kw_only=True)
class Strategy(ABC):
    """A strategy holds the settings of a search. One object can serve any number of studies."""

    name: ClassVar[str]
    trades_off: ClassVar[bool] = False  # whether it supports several objectives and limits
    learns_from_sources: ClassVar[bool] = False

    @abstractmethod
    def start(self, space: Space, seed: int, hints: Hints) -> Search:
        """Return a new search of this space, which proposes trials and is told their scores."""


def derive_rng(seed: int, purpose: str, index: int = 0) -> Generator:
    """Return a generator that depends only on the arguments, so a resume draws the same numbers."""
    return np.random.default_rng([seed, int.from_bytes(purpose.encode()), index])


def training_seed(seed: int, number: int) -> int:
    """Return the training seed of trial `number` in a study with this `seed`."""
    return int(derive_rng(seed, "training", number).integers(2**31))
