"""LCBench tasks made rough in the ways that real spaces are."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.tuners.tasks import LCBENCH_SPACE, Params, Task, lcbench_names, load_task
from ctbade_tune import Choice, Float, Int
from ctbade_tune.core.space import Space


def _quantile(of: Callable[[Params], float], share: float) -> float:
    space = Space(LCBENCH_SPACE)
    draws = np.random.default_rng(0).random((2000, len(space)))
    return float(np.quantile([of(space.decode(vector)) for vector in draws], share))


def conditional(task: Task) -> Task:
    """Three optimisers with a rate each; only one has momentum. Two optional regularisers."""
    optimisers = ["sgd", "plain", "heavy"]
    space = {
        "optimiser": Choice(optimisers),
        **{f"rate_{o}": Float(1e-4, 0.1, log=True, when={"optimiser": [o]}) for o in optimisers},
        "momentum": Float(0.1, 0.99, when={"optimiser": ["sgd"]}),
        "use_dropout": Choice([False, True]),
        "max_dropout": Float(0, 1, when={"use_dropout": [True]}),
        "use_decay": Choice([False, True]),
        "weight_decay": Float(1e-5, 0.1, when={"use_decay": [True]}),
        **{key: LCBENCH_SPACE[key] for key in ("batch_size", "num_layers", "max_units")},
    }

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        implied = {
            "learning_rate": params[f"rate_{params['optimiser']}"],
            "momentum": 0.1 if params["optimiser"] == "plain" else 0.9,
            "max_dropout": 0.0,
            "weight_decay": 1e-5,
        }
        return task.measure(implied | params, rng)

    return replace(task, space=space, measure=measure)


def wide(task: Task) -> Task:
    """Seventeen more parameters that do nothing, 24 in all."""
    kinds = [Float(0, 1), Int(1, 8), Float(1e-3, 1, log=True), Choice(["a", "b", "c"])]
    return replace(task, space={f"idle_{i}": kinds[i % 4] for i in range(17)} | task.space)


def noisy(task: Task) -> Task:
    """Gaussian noise of a quarter of the way from the optimum to the median."""

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        _, truth = task.measure(params, rng)
        return truth + rng.normal(0, (task.median - task.optimum) / 4), truth

    return replace(task, measure=measure)


def failing(task: Task) -> Task:
    """The third of the space that needs the most memory fails."""

    def memory(params: Params) -> float:
        return params["batch_size"] * params["max_units"] * params["num_layers"]

    limit = _quantile(memory, 2 / 3)

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        return (math.nan, math.nan) if memory(params) > limit else task.measure(params, rng)

    return replace(task, measure=measure)


def diverging(task: Task) -> Task:
    """The quarter with the largest effective step ends at a loss of 1e3 to 1e30."""

    def step(params: Params) -> float:
        return params["learning_rate"] / (1 - params["momentum"])

    limit = _quantile(step, 3 / 4)

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        if step(params) > limit:
            return 10 ** rng.uniform(3, 30), task.median
        return task.measure(params, rng)

    return replace(task, measure=measure)


def plateaus(task: Task) -> Task:
    """Scores in five steps from the optimum to the median, and all equal beyond it."""
    step = (task.median - task.optimum) / 5

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        _, truth = task.measure(params, rng)
        score = task.optimum + step * min(5, max(0, math.floor((truth - task.optimum) / step)))
        return score, score

    return replace(task, measure=measure)


CASES = {case.__name__: case for case in (conditional, wide, noisy, failing, diverging, plateaus)}


def rough_names() -> list[str]:
    return [f"{case}/{name}" for case in CASES for name in lcbench_names()[::2]]


@cache
def load_any(name: str) -> Task:
    case, _, base = name.partition("/")
    return CASES[case](load_task(base)) if case in CASES else load_task(name)
