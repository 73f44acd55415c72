"""`minimize` evaluates a whole generation at a time, in the function's own coordinates."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from ctbade_tune.core.checks import check_whole
from ctbade_tune.core.parameters import Floats
from ctbade_tune.search.base import Strategy
from ctbade_tune.search.evolution import Evolution
from ctbade_tune.search.operators import uniform
from ctbade_tune.search.registry import resolve, strategies

_DEFAULT_POPULATION = 50
_DEFAULT_GENERATIONS = 1000
_HISTORY = ("best", "F", "CR", "nfev", "population")


def minimize(
    func: Callable[[Floats], Any],
    bounds: ArrayLike | Bounds,
    *,
    strategy: str | Strategy = "ctbade",
    population: int | None = None,
    generations: int | None = None,
    max_evaluations: int | None = None,
    seed: int | np.random.Generator | None = None,
    vectorized: bool = False,
    callback: Callable[[OptimizeResult], object] | None = None,
) -> OptimizeResult:
    """Minimise a cheap function inside `bounds`, one (low, high) pair for each coordinate.

    Args:
        func: maps a vector to a number or, if `vectorized`, an (N, n) array to N numbers.
            NaN counts as worse than any number.
        bounds: a (low, high) pair for each coordinate.
        strategy: a strategy's name or object; any except "screened" and "random".
        population: the number of members; 50 unless the strategy sets it. DESAP starts with 10 n.
        generations: a budget in generations; 1,000 if neither budget is given.
        max_evaluations: a budget in evaluations. The first budget to be reached ends the run.
        seed: a number or a NumPy generator.
        vectorized: whether `func` takes a whole population.
        callback: sees the result so far after each generation, and ends the run by returning
            True or raising StopIteration.

    Returns:
        SciPy's result, with `population`, `population_energies`, and a `history` of the arrays
            "best", "F", "CR", "nfev" and "population" by generation.

    Examples:
        >>> result = minimize(lambda x: (x**2).sum(), [(-5, 5)] * 3, generations=100, seed=0)
        >>> result.fun < 1e-12
        True
    """
    low, high = _read_bounds(bounds)
    settings = _read_strategy(strategy, population)
    size = settings.start_size(len(low), _DEFAULT_POPULATION)
    check_whole("generations", generations, 0)
    check_whole("max_evaluations", max_evaluations, size)
    if generations is None and max_evaluations is None:
        generations = _DEFAULT_GENERATIONS
    last_generation = math.inf if generations is None else generations
    budget = math.inf if max_evaluations is None else max_evaluations
    planned = min(last_generation, (budget - size) / (size * settings.trials_per_target))

    rng = np.random.default_rng(seed)
    evaluate = _evaluator(func, vectorized)
    x = uniform(rng, size, low, high)
    evolution = settings.begun(x, evaluate(x), low, high, max(math.ceil(planned), 1), rng)
    evaluations, history, message = size, array("d"), "the budget is spent"
    while evolution.generation <= last_generation and evaluations < budget:
        size = evolution.size
        due = int(min(size * evolution.trials_per_target, budget - evaluations))
        # All trials of a generation are built before any is selected.
        batches = [
            evolution.candidates(np.arange(min(size, due - first)), first // size, rng)
            for first in range(0, due, size)
        ]
        scales = rates = 0.0
        for candidates in batches:
            evolution.select(candidates, evaluate(candidates.vectors), rng)
            scales += np.add.reduce(candidates.genes["F"])
            rates += np.add.reduce(candidates.genes["CR"])
        evolution.end_generation(rng)
        evaluations += due
        best = evolution.fitness[evolution.fitness.argmin()]
        history.extend((best, scales / due, rates / due, evaluations, size))
        if callback and _asks_to_stop(callback, _result(evolution, evaluations)):
            message = "the callback asked to stop"
            break

    result = _result(evolution, evaluations)
    result.success = result.fun < math.inf
    result.message = message if result.success else "func gave NaN or infinity at every point"
    columns = np.array(history).reshape(-1, len(_HISTORY)).T
    result.history = dict(zip(_HISTORY, columns, strict=True))
    return result


def _result(evolution: Evolution, evaluations: int) -> OptimizeResult:
    best = evolution.fitness.argmin()
    return OptimizeResult(
        x=evolution.x[best].copy(),
        fun=float(evolution.fitness[best]),
        nit=evolution.generation - 1,
        nfev=evaluations,
        population=evolution.x.copy(),
        population_energies=evolution.fitness.copy(),
        **evolution.status(),
    )


def _asks_to_stop(callback: Callable[[OptimizeResult], object], so_far: OptimizeResult) -> bool:
    try:
        return bool(callback(so_far))
    except StopIteration:
        return True


def _evaluator(func: Callable[[Floats], Any], vectorized: bool) -> Callable[[Floats], Floats]:
    """Return a function that evaluates a batch with `func`, and turns NaN into infinity."""

    def evaluate(vectors: Floats) -> Floats:
        given = vectors.copy()  # func may write to its argument
        returned = func(given) if vectorized else [func(vector) for vector in given]
        values = np.asarray(returned)
        count = len(vectors)
        if values.dtype.kind not in "fiub" or values.shape not in ((count,), (count, 1)):
            if vectorized:
                raise ValueError(
                    f"with vectorized=True func must map an array of shape {vectors.shape} to "
                    f"{count} numbers, but gave shape {values.shape} of {values.dtype}; reduce "
                    "over axis=1, or pass vectorized=False"
                )
            raise ValueError(f"func must return one real number, but returned {returned[0]!r}")
        numbers: Floats = np.fmin(values.reshape(count), np.inf, dtype=float)  # NaN to infinity
        return numbers

    return evaluate


def _read_bounds(bounds: ArrayLike | Bounds) -> tuple[Floats, Floats]:
    """Validate `bounds`, and return the arrays of lower and upper ends."""
    cure = "give one (low, high) pair for each coordinate, such as [(-5, 5)] * 3"
    try:
        listed = np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
        pairs = np.array(listed, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"cannot read bounds={bounds!r}; {cure}") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"bounds has shape {pairs.shape}; {cure}")
    for index, (low, high) in enumerate(pairs.tolist()):
        if not (math.isfinite(high - low) and low <= high):
            raise ValueError(f"bounds[{index}] is ({low}, {high}); give finite numbers, low first")
    return pairs[:, 0].copy(), pairs[:, 1].copy()


def _read_strategy(strategy: str | Strategy, population: int | None) -> Evolution:
    """Return the strategy with `population` applied, or refuse one that is not generational."""
    settings = resolve(strategy)
    if not isinstance(settings, Evolution):
        usable = [name for name, kind in strategies().items() if issubclass(kind, Evolution)]
        raise ValueError(
            f"strategy {settings.name!r} proposes one trial at a time, so use it with tune(); "
            f"minimize takes {', '.join(usable)}"
        )
    return settings if population is None else replace(settings, population=population)
