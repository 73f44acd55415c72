"""The operators that the strategies share. Each works on many candidates at once."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats, Ints, Mask

BOUND_RULES = ("redraw", "clip")


def draw_below(rng: Generator, limit: int, count: int) -> Ints:
    """Integers in [0, limit); a third of the cost of `rng.integers` at these sizes."""
    return (rng.random(count) * limit).astype(np.intp)


def pick_others(rng: Generator, targets: Ints, size: int, count: int, archive: int = 0) -> Ints:
    """`count` rows of members that differ from the target and from each other, column by column.

    The last row may also name one of `archive` more members, numbered from `size` on.
    """
    choices_left = np.arange(size - 1, size - 1 - count, -1)
    choices_left[-1] += archive
    picks = (rng.random((count, len(targets))) * choices_left[:, None]).astype(np.intp)
    # Each draw numbers the members still free; stepping over the earlier picks undoes that.
    for row in range(count - 1, 0, -1):
        later = picks[row:]
        later += later >= picks[row - 1]
    picks += picks >= targets
    return picks


def pick_among_best(rng: Generator, fitness: Floats, best: int, count: int) -> Ints:
    return fitness.argsort(kind="stable")[draw_below(rng, max(best, 1), count)]


def rand_1(base: Floats, first: Floats, second: Floats, scale: float | Floats) -> Floats:
    """`base + F (first - second)`: rand/1, or best/1 when the base is the best member."""
    return base + scale * (first - second)


def current_to(
    x: Floats, guide: Floats, first: Floats, second: Floats, pull: Floats, scale: Floats
) -> Floats:
    """`x + K (guide - x) + F (first - second)`."""
    return x + pull * (guide - x) + scale * (first - second)


def crossover_mask(rng: Generator, shape: tuple[int, ...], rate: float | Floats) -> Mask:
    """True with probability `rate`, and in one random place of each row always."""
    rows, columns = shape
    mask = rng.random(shape) < rate
    mask[np.arange(rows), draw_below(rng, columns, rows)] = True
    return mask


def binomial(rng: Generator, targets: Floats, donors: Floats, rate: float | Floats) -> Floats:
    """Binomial crossover (eq. 3). A rate for each row is a column vector."""
    return np.where(crossover_mask(rng, donors.shape, rate), donors, targets)


def rand_1_bin(
    rng: Generator, x: Floats, targets: Ints, scale: float | Floats, rate: float | Floats
) -> Floats:
    others = x.take(pick_others(rng, targets, len(x), 3), axis=0)
    donors = rand_1(others[0], others[1], others[2], scale)
    return binomial(rng, x.take(targets, axis=0), donors, rate)


def confine(rng: Generator, vectors: Floats, low: Floats, high: Floats, rule: str) -> Floats:
    clipped = np.minimum(np.maximum(vectors, low), high)
    if rule == "redraw":
        outside = clipped != vectors
        if np.count_nonzero(outside):
            return np.where(outside, uniform(rng, len(vectors), low, high), vectors)
    return clipped


def uniform(rng: Generator, count: int, low: Floats, high: Floats) -> Floats:
    return low + rng.random((count, len(low))) * (high - low)


def latin_hypercube(rng: Generator, count: int, dimension: int) -> Floats:
    """SciPy's is in `scipy.stats`, whose import costs more than a hundred proposals."""
    strata = rng.random((count, dimension)).argsort(axis=0)
    return (strata + rng.random((count, dimension))) / count


def draw_around(
    rng: Generator, scale_centre: float, rate_centre: float, count: int
) -> tuple[Floats, Floats]:
    """F from a Cauchy law, redrawn until positive and capped at 1; CR from a normal one."""
    scale = np.zeros(count)
    while (unusable := scale <= 0).any():
        scale[unusable] = scale_centre + 0.1 * rng.standard_cauchy(int(unusable.sum()))
    return np.minimum(scale, 1.0), rng.normal(rate_centre, 0.1, count).clip(0.0, 1.0)
