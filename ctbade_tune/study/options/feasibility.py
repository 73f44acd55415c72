"""These functions find configurations that `feasible=` allows, even where those are rare."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import derive_rng

DRAWS = 20_000  # these take about a second
_UNIFORM_DRAWS = 2_000
# This many are always probed, so that a rule which sometimes raises does so before any training.
_PROBES = 50
_SECONDS_TO_REFUSE = 10.0


def first_allowed(space: Space, seed: int, given: Sequence[Floats]) -> Floats:
    """Return some vector that `feasible=` allows, or raise ValueError if none is found."""
    rng, deadline = derive_rng(seed, "feasible"), time.monotonic() + _SECONDS_TO_REFUSE
    probed = [vector for vector in rng.random((_PROBES, len(space))) if space.allows_vector(vector)]
    count = 0
    for count, vector in enumerate(chain(given, probed, wider_search(space, rng, [])), 1):
        if space.allows_vector(vector):
            return vector
        if count > _PROBES and time.monotonic() > deadline:
            break
    tried = (
        "configurations of the space" if space.size <= count / 6 else f"{count:,} drawn at random"
    )
    raise ValueError(
        f"feasible= allows none of the {tried}. It must return True for what may be trained; "
        "loosen it, narrow the space, or give an allowed configuration in initial="
    )


def wider_search(space: Space, rng: Generator, allowed: Sequence[Floats]) -> Iterator[Floats]:
    """Yield uniform draws, then draws near the `allowed` vectors, then a sweep of the space.

    The sweep covers a small discrete space in full.
    """
    for turn in range(int(min(DRAWS, 5 * space.size))):
        vector = rng.random(len(space))
        if allowed and turn >= _UNIFORM_DRAWS:
            centre, reach = allowed[int(rng.integers(len(allowed)))], 10 ** rng.uniform(-3, 0)
            moved = rng.random(len(space)) < 0.5
            vector = np.where(moved, centre + reach * (vector - centre), centre)
        yield vector
    yield from islice(space.sweep(rng.random(len(space))), DRAWS)
