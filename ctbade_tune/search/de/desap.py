"""This module implements DESAP, which also adapts the size of its population (Teo, 2006)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.search.evolution import Candidates, Evolution, Genes
from ctbade_tune.search.operators import confine, crossover_mask, pick_others

_GENES = ("CR", "mutation_rate", "size_gene")  # the paper's delta, eta and pi
_SIZE_FACTOR = 2  # the population stays between half and twice its first size


@dataclass(kw_only=True)
class DESAP(Evolution):
    """In DESAP each member carries its own crossover rate, mutation rate and population size gene.

    Each member is the main parent once a generation. Rates that leave [0, 1] are redrawn. The
    population size follows the mean size gene, between half and twice the first size. A population
    grows by copies of its best members, and never loses the best member when it shrinks.

    Attributes:
        sizing: "abs" if the gene is the size itself, "rel" if it is the growth rate.
        population: the first size; by default ten members for each dimension.
    """

    name = "desap"

    sizing: str = "abs"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_among("sizing", self.sizing, ("abs", "rel"))

    def start_size(self, dimension: int, default: int) -> int:
        return self.population or 10 * dimension

    def prepare(self, rng: Generator) -> None:
        size = self.size
        self._limits = max(size // _SIZE_FACTOR, self.smallest_population), size * _SIZE_FACTOR
        if self.sizing == "abs":
            size_gene = np.rint(size + rng.normal(size=size))
        else:
            size_gene = rng.uniform(-0.5, 0.5, size)
        self.genes = np.column_stack([rng.random((size, 2)), size_gene])

    def breed(self, targets: Ints, turn: int, rng: Generator) -> tuple[Floats, Genes]:
        count, absolute = len(targets), self.sizing == "abs"
        second, third = pick_others(rng, targets, self.size, 2)
        x, genes = self.x[targets], self.genes[targets]
        rate, strength = genes[:, :1].copy(), genes[:, 1].copy()

        x += crossover_mask(rng, x.shape, rate) * (self.x[second] - self.x[third])  # F is 1
        steps = (rng.random(genes.shape) < rate) * (self.genes[second] - self.genes[third])
        genes += steps  # with "abs" the size genes are whole, and so are their steps

        mutated = rng.random(count) < strength
        x += (mutated * strength)[:, None] * rng.normal(size=x.shape)
        genes[mutated, :2] = rng.random((np.count_nonzero(mutated), 2))
        shift = np.trunc(rng.normal(0.5, 1, count)) if absolute else rng.normal(0, strength)
        genes[:, 2] += mutated * shift

        genes[:, :2] = confine(rng, genes[:, :2], np.zeros(2), np.ones(2), "redraw")
        genes[:, 2] = genes[:, 2].clip(*(self._limits if absolute else (-0.5, 0.5)))
        return x, {"F": np.ones(count), **dict(zip(_GENES, genes.T, strict=True))}

    def learn(self, candidates: Candidates, wins: Mask, rng: Generator) -> None:
        self.genes[candidates.targets[wins]] = np.column_stack(
            [candidates.genes[g] for g in _GENES]
        )[wins]

    def adapt(self, rng: Generator) -> None:
        gene = float(self.genes[:, 2].mean())
        wanted = round(gene if self.sizing == "abs" else self.size * (1 + gene))
        size = min(max(wanted, self._limits[0]), self._limits[1])
        # Copies of the best members fill a larger population, which costs no evaluations.
        ranking = self.fitness.argsort(kind="stable")
        kept = np.concatenate([np.arange(self.size), ranking])[:size]
        if ranking[0] >= size:
            kept[-1] = ranking[0]  # a cut never loses the best member
        self.x, self.fitness, self.genes = self.x[kept], self.fitness[kept], self.genes[kept]
