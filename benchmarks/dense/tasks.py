"""Test functions with optima inside the ranges, near their ends and on them; and real networks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from benchmarks.dense import nodules, record
from benchmarks.tuners.tasks import LCBENCH_SPACE, Params, Task, lcbench_names, load_task
from ctbade_tune import Float, objectives
from ctbade_tune.core.space import Space

TRIALS = {10: 20, 14: 20, 20: 30, 28: 50, 30: 60, 60: 120}  # by the number of parameters
NOISE = 0.05  # of the way from the optimum to the median
PRIOR_ERROR = 0.15  # of each range
CNN, MLPS = "CNN", "LCBench"


class Shape(NamedTuple):
    function: str
    dimension: int
    place: str
    noisy: bool

    def __str__(self) -> str:
        place = f", {self.place}" * bool(self.place)
        return f"{self.function} {self.dimension}{place}{', noisy' * self.noisy}"


def _crossed(functions: list[str], dimensions: list[int]) -> list[Shape]:
    """Each function in each place. Dimensions and noise take turns."""
    pairs = [(function, place) for function in functions for place in ("inside", "near", "on")]
    return [
        Shape(function, dimensions[turn % len(dimensions)], place, turn % 2 == 1)
        for turn, (function, place) in enumerate(pairs)
    ]


# Settings are chosen on the first, and reported on the others.
_DEVELOPMENT = _crossed(
    ["bowl", "rosenbrock", "levy", "schwefel_1_2"], [14, 20, 30, 10, 14, 60, 20]
)
_DEVELOPMENT += [Shape(MLPS, 14, "", False), Shape(MLPS, 28, "", True)]
_HELD_OUT = _crossed(
    ["hyperellipsoid", "de_jong_4", "rastrigin", "cusp"], [20, 14, 10, 30, 60, 14, 20]
)
_HELD_OUT += [Shape(CNN, len(record.SPACE), "", noisy) for noisy in (False, True)]
SHAPES = {str(shape): shape for shape in _DEVELOPMENT + _HELD_OUT}
DEVELOPMENT, HELD_OUT = list(map(str, _DEVELOPMENT)), list(map(str, _HELD_OUT))


@dataclass(frozen=True)
class Instance:
    task: Task
    trials: int
    prior: Params

    def regret(self, params: Params) -> float:
        truth = self.task.measure(params, np.random.default_rng(0))[1]
        return (truth - self.task.optimum) / (self.task.median - self.task.optimum)


def _optimum(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """For "near" and "on", half of the coordinates are at an end of their range."""
    inside = rng.uniform(0.15, 0.85, shape.dimension)
    if shape.place == "inside":
        return inside
    gaps = rng.uniform(0.02, 0.12, shape.dimension) * (shape.place == "near")
    outer = rng.permutation(shape.dimension) < shape.dimension // 2
    return np.where(outer, np.where(inside < 0.5, gaps, 1 - gaps), inside)


def _function(shape: Shape, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """From offsets in the unit cube to the distance from the least value."""
    weights = rng.uniform(0.5, 2, shape.dimension)
    if shape.function == "bowl":
        return lambda offsets: np.abs(offsets) ** 1.5 @ weights
    if shape.function == "cusp":  # rotated, so that no parameter acts alone
        rotation = np.linalg.qr(rng.normal(size=(shape.dimension,) * 2))[0]
        return lambda offsets: np.abs(offsets @ rotation) @ weights
    f = objectives.get(shape.function, shape.dimension)
    width = np.ptp(f.bounds[0])
    return lambda offsets: f(f.optimum_x + width * offsets) - f.optimum


def _measure(truth: Callable[[Params], float], noise: float) -> Callable:
    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        value = truth(params)
        return value + noise * rng.normal(), value

    return measure


def _synthetic(shape: Shape, seed: int) -> Instance:
    """Each seed has its own optimum and its own prior."""
    rng = np.random.default_rng([seed, list(SHAPES).index(str(shape))])
    centre, function = _optimum(shape, rng), _function(shape, rng)
    space = {f"x{index}": Float(0, 1) for index in range(shape.dimension)}
    median = float(np.median(function(rng.random((1000, shape.dimension)) - centre)))

    def truth(params: Params) -> float:
        return float(function(np.array([[params[name] for name in space]]) - centre)[0])

    guess = rng.normal(centre, PRIOR_ERROR).clip(0, 1).tolist()
    task = Task(space, _measure(truth, NOISE * median * shape.noisy), 0.0, median)
    return Instance(task, TRIALS[shape.dimension], dict(zip(space, guess, strict=True)))


def _mlps(shape: Shape, seed: int) -> Instance:
    """The mean regret of several LCBench tasks, each with its own seven parameters.

    The prior is each one's best of ten random configurations.
    """
    rng, own = np.random.default_rng([seed, shape.dimension]), Space(LCBENCH_SPACE)
    names = rng.choice(lcbench_names(), shape.dimension // len(own), replace=False).tolist()

    def regret(name: str, params: Params) -> float:
        task = load_task(name)
        return (task.measure(params, rng)[1] - task.optimum) / (task.median - task.optimum)

    def truth(params: Params) -> float:
        return fmean(regret(name, {k: params[f"{name}/{k}"] for k in own.names}) for name in names)

    prior = {}
    for name in names:
        best = min(map(own.decode, rng.random((10, len(own)))), key=partial(regret, name))
        prior |= {f"{name}/{key}": value for key, value in best.items()}
    space = {f"{name}/{key}": each for name in names for key, each in LCBENCH_SPACE.items()}
    task = Task(space, _measure(truth, NOISE * shape.noisy), 0.0, 1.0)
    return Instance(task, TRIALS[shape.dimension], prior)


def _cnn(shape: Shape, seed: int) -> Instance:
    """The prior is the trainer's own default. The noise is that of the recorded trainings."""
    model = nodules.surrogate()

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        truth = model.error(params)
        return truth * math.exp(model.noise * shape.noisy * rng.normal()), truth

    task = Task(record.SPACE, measure, model.optimum, model.median)
    return Instance(task, TRIALS[shape.dimension], nodules.DEFAULTS)


@cache
def load_instance(name: str, seed: int) -> Instance:
    shape = SHAPES[name]
    return {CNN: _cnn, MLPS: _mlps}.get(shape.function, _synthetic)(shape, seed)
