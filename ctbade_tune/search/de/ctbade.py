"""This module implements CTbADE as published (Abbas et al., 2022)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_among, check_between, check_whole
from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Evolution, Genes
from ctbade_tune.search.operators import binomial, pick_others, rand_1
from ctbade_tune.search.track import CR_RANGE, F_RANGE, ConvergenceTrack


@dataclass(kw_only=True)
class CTbADE(Evolution):
    """CTbADE uses best/1/bin, with F and CR set by the convergence track.

    Attributes:
        learning_period: the number of generations between the track's checks of progress.
        threshold: the improvement per generation at or below which the track reverses.
        f_range: the ends that F moves between. Equal ends hold it fixed.
        cr_range: the ends that CR moves between.
        ties: whether to "replace" a target with a trial that is just as good, or "keep" it.
    """

    name = "ctbade"
    smallest_population = 3

    learning_period: int = 20
    threshold: float = 0.0
    f_range: tuple[float, float] = F_RANGE
    cr_range: tuple[float, float] = CR_RANGE
    ties: str = "replace"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("learning_period", self.learning_period)
        check_between("threshold", self.threshold, 0, np.inf)
        check_among("ties", self.ties, ("replace", "keep"))
        for name, (low, high), most in ("f_range", self.f_range, 2), ("cr_range", self.cr_range, 1):
            check_between(f"{name}[0]", low, 0, most)
            check_between(f"{name}[1]", high, low, most)

    def prepare(self, rng: Generator) -> None:
        self.track = ConvergenceTrack(
            self.fitness,
            self.horizon or 1,
            self.learning_period,
            self.threshold,
            self.f_range,
            self.cr_range,
        )

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        x, track, count = self.x, self.track, len(targets)
        others = x.take(pick_others(rng, targets, self.size, 2), axis=0)
        donors = rand_1(x[self.fitness.argmin()], others[0], others[1], track.F)  # eq. 11
        trials = binomial(rng, x.take(targets, axis=0), donors, track.CR)
        return trials, {"F": np.full(count, track.F), "CR": np.full(count, track.CR)}

    def beats(self, values: Floats, incumbents: Floats) -> Mask:
        return values <= incumbents if self.ties == "replace" else values < incumbents  # eq. 4

    def adapt(self, rng: Generator) -> None:
        self.track.end_generation(self.fitness)

    def status(self) -> dict[str, float]:
        return {"reversals": self.track.reversals}
