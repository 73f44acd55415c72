"""The runs, each kept in the cache as soon as it ends."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.harness.cache import cached, digest
from ctbade_tune import minimize, objectives
from ctbade_tune.search import DESAP, JADE, CTbADE

GENERATIONS = {10: 5_000, 20: 10_000, 30: 15_000}
RUNS = {10: 30, 20: 10, 30: 10}
PAPER_STRATEGIES = ["ctbade", "de", "jde", "code", "epsde"]
CURVE_POINTS = 100

SHIFTED_EVALUATIONS = 20_000
SHIFTED_RUNS = 10
NINE = [*PAPER_STRATEGIES, "jade", "mde_pbx", "p_ade", "desap"]
VARIANTS = {
    "jade, rand-to-pbest": JADE(mutation="rand-to-pbest"),
    "desap, rel": DESAP(sizing="rel"),
    "track off, F 0.5, CR 0.9": CTbADE(f_range=(0.5, 0.5), cr_range=(0.9, 0.9)),
    "track off, F 0.7, CR 0.7": CTbADE(f_range=(0.7, 0.7), cr_range=(0.7, 0.7)),
    "track off, F 0.7, CR 0.9": CTbADE(f_range=(0.7, 0.7), cr_range=(0.9, 0.9)),
}


def paper_run(strategy: str, function: str, dimension: int, seed: int) -> list[float]:
    """The distance to the optimum at 100 evenly spaced generations."""
    f = objectives.get(function, dimension, seed=seed)

    def settled(so_far: Any) -> bool:
        # The rest of the run could change nothing: the optimum is reached, or all differences
        # between members are zero. Only the noise of f28 still moves such a population.
        if so_far.fun <= f.optimum:
            return True
        return so_far.nit % 50 == 0 and function != "f28" and not np.ptp(so_far.population, 0).any()

    generations = GENERATIONS[dimension]
    result = minimize(
        f, f.bounds, strategy=strategy, generations=generations, seed=seed, vectorized=True,
        callback=settled,
    )  # fmt: skip
    at = np.linspace(1, generations, CURVE_POINTS).astype(int).clip(max=result.nit) - 1
    return np.maximum(result.history["best"][at] - f.optimum, 0).tolist()


def shifted_runs(label: str, function: str) -> list[float]:
    errors = []
    for seed in range(SHIFTED_RUNS):
        f = objectives.get(function, 10, shifted=True, seed=seed)
        result = minimize(
            f, f.bounds, strategy=VARIANTS.get(label, label), max_evaluations=SHIFTED_EVALUATIONS,
            seed=1000 + seed, vectorized=True,
        )  # fmt: skip
        errors.append(max(result.fun - f.optimum, 0.0))
    return errors


@cache
def revision(label: str, function: str) -> str:
    f = objectives.get(function, 10)
    strategy = VARIANTS.get(label, label)
    probe = minimize(f, f.bounds, strategy=strategy, generations=45, seed=0, vectorized=True)
    return digest(probe.population.round(6).tolist())


def paper_results(dimension: int, strategy: str, processes: int) -> dict[str, np.ndarray]:
    """{function: curves, one row a run}, or nothing if a run is missing."""
    seeds = range(RUNS[dimension])
    keys = {
        (f, seed): f"paper/{dimension}/{strategy}/{f}-{revision(strategy, f)}/{seed}"
        for seed in seeds
        for f in objectives.NAMES
    }
    jobs = {key: partial(paper_run, strategy, f, dimension, s) for (f, s), key in keys.items()}
    done = cached(jobs, processes)
    whole = len(done) == len(keys)
    return {f: np.array([done[keys[f, s]] for s in seeds]) for f in objectives.NAMES if whole}


def shifted_results(processes: int) -> dict:
    """{(function, label): errors, one a run}, or nothing if a run is missing."""
    keys = {
        (f, label): f"paper/shifted/{label}/{f}-{revision(label, f)}"
        for f in objectives.NAMES
        for label in [*NINE, *VARIANTS]
    }
    done = cached({key: partial(shifted_runs, s, f) for (f, s), key in keys.items()}, processes)
    whole = len(done) == len(keys)
    return {cell: np.array(done[key]) for cell, key in keys.items() if whole}
