"""The interface between a study and a strategy. Vectors lie in the unit cube; less is better."""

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
    vector: Floats
    # JSON data that the search wants back with the result. "F", "CR" and "reversals" are also
    # shown to the user. A configuration that the search did not propose comes with none.
    notes: Mapping[str, Any] = field(default_factory=dict)


class Reports(NamedTuple):
    """What matters of a trial's curve of losses."""

    at_rungs: list[float]  # the best so far, at each rung that it reached
    best: float
    wobble: float  # half of the mean distance from the best so far


@dataclass(frozen=True, slots=True)
class Outcome:
    proposal: Proposal
    loss: float  # of the first objective; infinite if the trial failed, or never trained
    share: float = 1.0  # of a whole training; less if it was stopped, and 0 if a limit ended it
    reports: Reports | None = None
    seconds: float = 0.0
    # The losses of the other objectives, and the metrics that have limits. NaN where unknown.
    costs: tuple[float, ...] = ()
    limited: tuple[float, ...] = ()
    excess: float = 0.0  # how far it is known to be beyond the limits

    @property
    def failed(self) -> bool:
        return self.loss == math.inf and self.share > 0


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a study knows beyond its space. A search may ignore all but the costs and limits."""

    max_epochs: int | None = None
    prior: Floats | None = None  # NaN where the user expects nothing
    sources: tuple[Source, ...] = ()  # earlier studies
    by_the_clock: bool = False  # the budget is time, so cheap trials are worth more
    costs: int = 0  # how many objectives follow the first
    limits: tuple[tuple[float | None, float | None], ...] = ()  # (least, most)


class Search(Protocol):
    """One study's search. Its state follows from the outcomes told, and from nothing else.

    `ask` changes nothing, so a study resumes by telling the journal's outcomes again.
    Outcomes come in any order.
    """

    def ask(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal: ...

    def tell(self, outcome: Outcome) -> None: ...


@dataclass(kw_only=True)
class Strategy(ABC):
    """The settings of a search. One object can serve any number of studies."""

    name: ClassVar[str]
    trades_off: ClassVar[bool] = False  # it takes several objectives, and limits
    learns_from_sources: ClassVar[bool] = False

    @abstractmethod
    def start(self, space: Space, seed: int, hints: Hints) -> Search: ...


def derive_rng(seed: int, purpose: str, index: int = 0) -> Generator:
    """A generator that depends on its arguments alone, and so is the same after a resume."""
    return np.random.default_rng([seed, int.from_bytes(purpose.encode()), index])


def training_seed(seed: int, number: int) -> int:
    """That of a study's trial."""
    return int(derive_rng(seed, "training", number).integers(2**31))
