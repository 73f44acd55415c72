"""This module chooses a search's first trials, before its surrogate has enough data."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.space import Space
from ctbade_tune.search.surrogate.transfer import TransferKernel

NEAR_COPY = 0.05  # points this close in every coordinate of the unit cube count as duplicates
_MIDDLE = (0.4, 0.6)
_LEADERS, _PARENTS, _OFFSPRING, _PORTFOLIO = 5, 12, 150, 8
_TIE_BREAK = 0.05


def near_the_middle(space: Space, others: Floats, rng: Generator) -> Floats:
    """Return random points in the middle fifth of every ordered range.

    People draw their ranges around what they expect to work. Unordered choices keep the values that
    they have in `others`.
    """
    return np.where(space.unordered, others, rng.uniform(*_MIDDLE, others.shape))


def portfolio(space: Space, kernel: TransferKernel, rng: Generator) -> Floats:
    """Return the first configurations to try, chosen from what earlier studies found.

    The first is the best on average over the sources. Each later one most helps the sources that
    are served badly so far. This is the greedy rule of Wistuba et al., 2015, applied to the
    sources' best trials and to blends of them.
    """
    pool = leaders = np.vstack([process.vectors[:_LEADERS] for process in kernel.processes])
    for _ in range(3):  # fill the parameters that one source lacks from other sources
        pool = np.where(np.isnan(pool), rng.choice(leaders, len(pool)), pool)
    pool = np.where(np.isnan(pool), near_the_middle(space, rng.random(pool.shape), rng), pool)
    pool = space.snap(pool)
    parents = pool[kernel.forecasts(space.canonical(pool)).mean(axis=1).argsort()[:_PARENTS]]
    first, second = rng.choice(parents, (2, _OFFSPRING))
    shares, crossed = rng.random(first.shape), rng.random((_OFFSPRING, 1)) < 0.5
    shares = np.where(space.unordered | crossed, shares.round(), shares)
    pool = np.vstack([pool, space.snap(first + shares * (second - first))])

    forecasts, at = kernel.forecasts(space.canonical(pool)), 0
    for column, process in zip(forecasts.T, kernel.processes, strict=True):
        # A smooth forecast blurs an optimum that its source has found exactly.
        scores = process.scores[:_LEADERS]
        own, at = slice(at, at + len(scores)), at + len(scores)
        column[own] = np.minimum(column[own], scores)
    rows = space.canonical(pool)
    bests, chosen = np.full(forecasts.shape[1], np.inf), list[int]()
    left = np.array([space.allows_vector(vector) for vector in pool])
    while left.any() and len(chosen) < _PORTFOLIO:
        costs = (np.minimum(forecasts, bests) + _TIE_BREAK * forecasts).mean(axis=1)
        chosen.append(pick := int(np.where(left, costs, np.inf).argmin()))
        bests = np.minimum(bests, forecasts[pick])
        left &= np.abs(rows - rows[pick]).max(axis=1) > NEAR_COPY
    return pool[chosen]
