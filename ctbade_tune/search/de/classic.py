"""This module implements classic differential evolution (Storn and Price, 1997)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_between
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.search.evolution import Evolution, Genes
from ctbade_tune.search.operators import rand_1_bin


@dataclass(kw_only=True)
class DE(Evolution):
    """Classic differential evolution uses rand/1/bin with a fixed `F` and `CR`."""

    name = "de"

    F: float = 0.5
    CR: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("F", self.F, 0, 2)
        check_between("CR", self.CR, 0, 1)

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        genes = {"F": np.full(len(targets), self.F), "CR": np.full(len(targets), self.CR)}
        return rand_1_bin(rng, self.x, targets, self.F, self.CR), genes
