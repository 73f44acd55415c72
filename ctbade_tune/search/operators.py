"""The strategies share these operators, each of which works on many candidates at once."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats, Ints, Mask

BOUND_RULES = ("redraw", "clip")


def draw_below(rng: Generator, limit: int, count: int) -> Ints:
    """Return `count` integers in [0, limit), at a third of `rng.integers`' cost at these sizes."""
    return (rng.random(count) * limit).astype(np.intp)


def pick_others(rng: Generator, targets: Ints, size: int, count: int, archive: int = 0) -> Ints:
    """Return `count` random members for each target, as an array with a column per target.

    The members in a column differ from its target and from each other.

    The last row may also name one of `archive` more members, numbered from `size` on.
    """
    choices_left = np.arange(size - 1, size - 1 - count, -1)
    choices_left[-1] += archive
    picks = (rng.random((count, len(targets))) * choices_left[:, None]).astype(np.intp)
    # Each draw indexes the members not yet picked. Skipping the earlier picks gives the true index.
    for row in range(count - 1, 0, -1):
        later = picks[row:]
        later += later >= picks[row - 1]
    picks += picks >= targets
    return picks


def pick_among_best(rng: Generator, fitness: Floats, best: int, count: int) -> Ints:
    """Return `count` indexes, drawn with replacement from the `best` fittest members."""
    return fitness.argsort(kind="stable")[draw_below(rng, max(best, 1), count)]


def rand_1(base: Floats, first: Floats, second: Floats, scale: float | Floats) -> Floats:
    """Return `base + F (first - second)`: rand/1, or best/1 when the base is the best member."""
    return base + scale * (first - second)


def current_to(
    x: Floats, guide: Floats, first: Floats, second: Floats, pull: Floats, scale: Floats
) -> Floats:
    """Return `x + K (guide - x) + F (first - second)`, where K is `pull` and F is `scale`."""
    return x + pull * (guide - x) + scale * (first - second)


def crossover_mask(rng: Generator, shape: tuple[int, ...], rate: float | Floats) -> Mask:
    """Return a mask that is True with probability `rate`, and always in one random place a row."""
    rows, columns = shape
    mask = rng.random(shape) < rate
    mask[np.arange(rows), draw_below(rng, columns, rows)] = True
    return mask


def binomial(rng: Generator, targets: Floats, donors: Floats, rate: float | Floats) -> Floats:
    """Return the binomial crossover of targets and donors (eq. 3).

    To give each row its own rate, pass a column vector.
    """
    return np.where(crossover_mask(rng, donors.shape, rate), donors, targets)


def rand_1_bin(
    rng: Generator, x: Floats, targets: Ints, scale: float | Floats, rate: float | Floats
) -> Floats:
    """Return a trial vector for each target, by rand/1 mutation and binomial crossover."""
    others = x.take(pick_others(rng, targets, len(x), 3), axis=0)
    donors = rand_1(others[0], others[1], others[2], scale)
    return binomial(rng, x.take(targets, axis=0), donors, rate)


def confine(rng: Generator, vectors: Floats, low: Floats, high: Floats, rule: str) -> Floats:
    """Return the vectors with out-of-bounds coordinates redrawn or clipped, as `rule` says."""
    clipped = np.minimum(np.maximum(vectors, low), high)
    if rule == "redraw":
        outside = clipped != vectors
        if np.count_nonzero(outside):
            return np.where(outside, uniform(rng, len(vectors), low, high), vectors)
    return clipped


def uniform(rng: Generator, count: int, low: Floats, high: Floats) -> Floats:
    return low + rng.random((count, len(low))) * (high - low)


def latin_hypercube(rng: Generator, count: int, dimension: int) -> Floats:
    """Return a Latin hypercube of `count` points in the unit cube.

    SciPy has one, but importing `scipy.stats` takes longer than a hundred proposals.
    """
    strata = rng.random((count, dimension)).argsort(axis=0)
    return (strata + rng.random((count, dimension))) / count


def draw_around(
    rng: Generator, scale_centre: float, rate_centre: float, count: int
) -> tuple[Floats, Floats]:
    """Return `count` values each of F and CR, drawn around these centres.

    F is Cauchy, redrawn until it is positive and capped at 1. CR is normal, clipped to [0, 1].
    """
    scale = np.zeros(count)
    while (unusable := scale <= 0).any():
        scale[unusable] = scale_centre + 0.1 * rng.standard_cauchy(int(unusable.sum()))
    return np.minimum(scale, 1.0), rng.normal(rate_centre, 0.1, count).clip(0.0, 1.0)
