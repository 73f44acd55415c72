"""This module holds the base class of the generational strategies, and its ask/tell adapter.

One subclass of `Evolution` serves both `minimize` and `tune`.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_among, check_whole
from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints, Outcome, Proposal, Search, Strategy, derive_rng
from ctbade_tune.search.operators import BOUND_RULES, confine

# The control parameters of each trial vector: "F", "CR", and whatever else a strategy adapts.
Genes = dict[str, Floats]


# A study's unit cube is centred on the origin, because p-ADE pulls its donors toward the origin.
_CENTRE = 0.5


class Candidates(NamedTuple):
    """This is a batch of trial vectors, with the target member and the genes of each."""

    targets: Ints
    vectors: Floats
    genes: Genes


@dataclass(kw_only=True)
class Evolution(Strategy):
    """This is the base class of the differential evolutions.

    A subclass implements `breed`, and overrides the hooks that it needs: `prepare`, `learn`,
    `adapt` and `status`.

    Attributes:
        population: the number of members; by default 50 in `minimize` and 10 in `tune`.
        horizon: T, the number of generations that schedules span. In `minimize` the default is the
            budget. In `tune` it is 20, so that a larger budget only adds trials.
        out_of_bounds: whether to "redraw" an out-of-bounds coordinate uniformly, or "clip" it.
    """

    population: int | None = None
    horizon: int | None = None
    out_of_bounds: str = "redraw"

    smallest_population: ClassVar[int] = 4
    trials_per_target: ClassVar[int] = 1

    def __post_init__(self) -> None:
        check_whole("population", self.population, self.smallest_population)
        check_whole("horizon", self.horizon)
        check_among("out_of_bounds", self.out_of_bounds, BOUND_RULES)

    def start(self, space: Space, seed: int, hints: Hints) -> Search:
        """Return a new search of this space, which proposes trials and is told their scores."""
        return _AskTellEvolution(self, len(space), seed)

    def start_size(self, dimension: int, default: int) -> int:
        """Return the size of the first population. `default` applies if none was set."""
        return self.population or default

    def begun(
        self, x: Floats, fitness: Floats, low: Floats, high: Floats, horizon: int, rng: Generator
    ) -> Self:
        """Return a running copy that holds the evaluated first population; `self` is unchanged."""
        running = copy.copy(self)
        running.horizon = self.horizon or horizon
        running._set_population(x, fitness, low, high)
        running.prepare(rng)
        return running

    def _set_population(self, x: Floats, fitness: Floats, low: Floats, high: Floats) -> None:
        self.x, self.fitness, self.low, self.high = x, fitness, low, high
        self.generation = 1

    def prepare(self, rng: Generator) -> None:
        """Override this to set up the strategy's own state from the first population."""

    @abstractmethod
    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        """Return each target's `turn`-th trial vector of this generation, and the genes used.

        This must not change any state.
        """

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        """Override this to see which trials won, before they replace their targets."""

    def adapt(self, rng: Generator) -> None:
        """Override this to update the strategy's state at the end of a generation."""

    def status(self) -> dict[str, float]:
        """Override this to return further figures to show beside F and CR."""
        return {}

    @property
    def size(self) -> int:
        """The population has this many members."""
        return len(self.fitness)

    @property
    def progress(self) -> float:
        """This is t / T, which runs from 0 in the first generation to at most 1."""
        return min((self.generation - 1) / (self.horizon or 1), 1.0)

    def candidates(self, targets: Ints, turn: int, rng: Generator) -> Candidates:
        """Return the targets' trial vectors, brought within the bounds."""
        vectors, genes = self.breed(targets, turn, rng)
        return Candidates(
            targets, confine(rng, vectors, self.low, self.high, self.out_of_bounds), genes
        )

    def beats(self, values: Floats, incumbents: Floats) -> Mask:
        """Return which trials replace their targets. By default a tie goes to the trial."""
        return values <= incumbents

    def select(self, candidates: Candidates, values: Floats, rng: Generator) -> None:
        """Replace each target that its trial beats. A target may appear only once in a call."""
        wins = self.beats(values, self.fitness[candidates.targets])
        self.learn(candidates, wins, rng)
        won = candidates.targets[wins]
        self.x[won] = candidates.vectors[wins]
        self.fitness[won] = values[wins]

    def end_generation(self, rng: Generator) -> None:
        """Adapt the strategy's parameters, and begin the next generation."""
        self.adapt(rng)
        self.generation += 1


class _AskTellEvolution:
    """This adapter runs an `Evolution` through ask and tell.

    A generation ends when as many results have arrived as it has trials, whichever trials they are.
    With one trial at a time that is the published algorithm. With several workers, none has to wait
    for a straggler.

    A generation ends when as many results have come in as it has trials, whichever they are.
    One at a time that is the published algorithm; with workers nobody waits for a straggler.
    """

    DEFAULT_POPULATION = 10
    DEFAULT_HORIZON = 20

    def __init__(self, settings: Evolution, dimension: int, seed: int) -> None:
        self._settings, self._dimension, self._seed = settings, dimension, seed
        self._evolution: Evolution | None = None
        self._arrived: list[Outcome] = []

    def ask(self, rng: Generator, pending: Sequence[Proposal]) -> Proposal:
        evolution = self._evolution
        if evolution is None:
            return Proposal(rng.random(self._dimension))
        turn, target = divmod(len(self._arrived) + len(pending), evolution.size)
        candidates = evolution.candidates(
            np.array([target]), turn % evolution.trials_per_target, rng
        )
        genes = {name: float(values[0]) for name, values in candidates.genes.items()}
        return Proposal(
            candidates.vectors[0] + _CENTRE, {"target": target, **genes, **evolution.status()}
        )

    def tell(self, outcome: Outcome) -> None:
        self._arrived.append(outcome)
        evolution = self._evolution
        if evolution is None:
            due = self._settings.start_size(self._dimension, self.DEFAULT_POPULATION)
        else:
            due = evolution.size * evolution.trials_per_target
        if len(self._arrived) < due:
            return
        arrived, self._arrived = self._arrived, []
        rng = derive_rng(self._seed, "generation", evolution.generation if evolution else 0)
        if evolution is None:
            x = np.array([result.proposal.vector for result in arrived]) - _CENTRE
            fitness = np.array([result.loss for result in arrived])
            cube = np.full(self._dimension, -_CENTRE), np.full(self._dimension, _CENTRE)
            self._evolution = self._settings.begun(x, fitness, *cube, self.DEFAULT_HORIZON, rng)
            return
        for result in arrived:
            _admit(evolution, result, rng)
        evolution.end_generation(rng)


def _admit(evolution: Evolution, outcome: Outcome, rng: Generator) -> None:
    """Let a finished trial compete with its target, or with the worst member if it has none."""
    notes, vector = outcome.proposal.notes, outcome.proposal.vector - _CENTRE
    if "target" in notes:
        target = np.array([notes["target"] % evolution.size])  # the population may have shrunk
        genes = {name: np.array([value]) for name, value in notes.items()}
        evolution.select(Candidates(target, vector[None], genes), np.array([outcome.loss]), rng)
        return
    worst = evolution.fitness.argmax()
    if outcome.loss < evolution.fitness[worst]:
        evolution.x[worst], evolution.fitness[worst] = vector, outcome.loss
