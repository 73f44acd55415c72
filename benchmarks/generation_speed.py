"""The cost of a CTbADE generation beside SciPy's, and its memory over a longer run."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.harness.tables import publish
from ctbade_tune import minimize, objectives

GENERATIONS = 300


def microseconds_a_generation(run: Callable[[], Any]) -> float:
    started = time.process_time()
    generations = run().nit
    return (time.process_time() - started) / generations * 1e6


def compare(dimension: int) -> list[object]:
    f = objectives.get("rosenbrock", dimension)
    first_population = np.random.default_rng(0).uniform(-30, 30, (50, dimension))

    def ours(generations: int = GENERATIONS) -> Any:
        return minimize(f, f.bounds, generations=generations, seed=0, vectorized=True)

    def scipy() -> Any:
        return differential_evolution(
            lambda x: f(x.T), f.bounds, init=first_population, maxiter=GENERATIONS, tol=0,
            polish=False, seed=0, vectorized=True, updating="deferred",
        )  # fmt: skip

    pairs = [(microseconds_a_generation(ours), microseconds_a_generation(scipy)) for _ in range(7)]
    mine, theirs = (median(side) for side in zip(*pairs, strict=True))
    peaks = []
    for generations in (500, 5000):
        tracemalloc.start()
        ours(generations)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    growth = (peaks[1] - peaks[0]) / 4500
    return [
        dimension,
        f"{mine:.0f} µs",
        f"{theirs:.0f} µs",
        f"{mine / theirs:.2f}",
        f"{growth:.0f} B",
    ]


if __name__ == "__main__":
    header = ["dimensions", "CTbADE", "SciPy", "ratio", "peak memory added by a generation"]
    publish("paper.md", "speed", header, [compare(10), compare(30)])
