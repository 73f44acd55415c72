"""These are the paper's 30 test functions. Each maps an (N, n) array to N values.

Where the paper misprints a function, the usual form is used. f9 has a square on its last term,
f15's last term is inside the bracket, and f18 sums from 2. f16, printed as "Neumaier 2" with
optimum 0, is the Trid function. f23's optimum is -0.1 n, not 0, and f27's is 0 at -1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy import cos, pi, sin

from ctbade_tune.core.parameters import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Number = float | Callable[[int], Any]  # a constant, or a function of the dimension


@dataclass(frozen=True)
class Formula:
    """This holds a test function with its bounds and its optimum."""

    function: Callable[..., Floats]
    high: _Number
    low: float | None  # minus `high` unless given
    place: _Number  # where the optimum is
    optimum: _Number
    noisy: bool  # a noisy function also takes a generator
    falls_outside: bool  # it is undefined, or below its optimum, beyond the bounds


FORMULAS: list[Formula] = []


def _formula(
    high: _Number,
    *,
    low: float | None = None,
    place: _Number = 0.0,
    optimum: _Number = 0.0,
    noisy: bool = False,
    falls_outside: bool = False,
) -> Callable[[_Function], _Function]:
    """Return a decorator that registers a function. They are f1, f2, ... in order of definition."""

    def register(function: _Function) -> _Function:
        FORMULAS.append(Formula(function, high, low, place, optimum, noisy, falls_outside))
        return function

    return register


def _sum(terms: Any) -> Floats:
    total: Floats = np.add.reduce(terms, axis=1)
    return total


def _i(x: Floats) -> Floats:
    return np.arange(1.0, x.shape[1] + 1)


@_formula(5.12)
def sphere(x: Floats) -> Floats:
    return _sum(x**2)


@_formula(5.12)
def hyperellipsoid(x: Floats) -> Floats:
    return _sum(_i(x) * x**2)


@_formula(65)
def schwefel_1_2(x: Floats) -> Floats:
    return _sum(x.cumsum(axis=1) ** 2)


@_formula(30, place=1)
def rosenbrock(x: Floats) -> Floats:
    head = x[:, :-1]
    return _sum(100 * (x[:, 1:] - head**2) ** 2 + (1 - head) ** 2)


@_formula(5.12)
def rastrigin(x: Floats) -> Floats:
    return _sum(x**2 - 10 * cos(2 * pi * x) + 10)


@_formula(600)
def griewank(x: Floats) -> Floats:
    product: Floats = cos(x / np.sqrt(_i(x))).prod(axis=1)
    return _sum(x**2) / 4000 - product + 1


@_formula(1)
def different_powers(x: Floats) -> Floats:
    return _sum(np.abs(x) ** (_i(x) + 1))


@_formula(32)
def ackley(x: Floats) -> Floats:
    n = x.shape[1]
    bowl, ripple = np.exp(-0.2 * np.sqrt(_sum(x**2) / n)), np.exp(_sum(cos(2 * pi * x)) / n)
    return np.asarray((20 - 20 * bowl) + (np.e - ripple))


@_formula(10, place=1)
def levy(x: Floats) -> Floats:
    waves, gaps = sin(3 * pi * x) ** 2, (x - 1) ** 2
    ends: Floats = waves[:, 0] + gaps[:, -1] * (1 + sin(2 * pi * x[:, -1]) ** 2)
    return 0.1 * (ends + _sum(gaps[:, :-1] * (1 + waves[:, 1:])))


@_formula(10, low=-5)
def zakharov(x: Floats) -> Floats:
    squared = _sum(0.5 * _i(x) * x) ** 2
    return _sum(x**2) + squared + squared**2


@_formula(10)
def schwefel_2_22(x: Floats) -> Floats:
    product: Floats = np.abs(x).prod(axis=1)
    return _sum(np.abs(x)) + product


@_formula(100)
def step(x: Floats) -> Floats:
    return _sum(np.floor(x + 0.5) ** 2)


@_formula(1.28)
def de_jong_4(x: Floats) -> Floats:
    return _sum(_i(x) * (x**2) ** 2)


@_formula(10)
def alpine(x: Floats) -> Floats:
    return _sum(np.abs(x * sin(x) + 0.1 * x))


@_formula(10, place=-1)
def levy_montalvo(x: Floats) -> Floats:
    y = 1 + (x + 1) / 4
    waves, gaps = 10 * sin(pi * y) ** 2, (y - 1) ** 2
    total: Floats = waves[:, 0] + _sum(gaps[:, :-1] * (1 + waves[:, 1:])) + gaps[:, -1]
    return total * (pi / len(x.T))


@_formula(
    lambda n: n**2,
    place=lambda n: [i * (n + 1 - i) for i in range(1, n + 1)],
    optimum=lambda n: -n * (n + 4) * (n - 1) / 6,
)
def trid(x: Floats) -> Floats:
    return _sum((x - 1) ** 2) - _sum(x[:, 1:] * x[:, :-1])


@_formula(1, optimum=lambda n: -n / 10)
def cosine_mixture(x: Floats) -> Floats:
    return _sum(x**2) - _sum(cos(5 * pi * x)) / 10


@_formula(10)
def cigar(x: Floats) -> Floats:
    return _sum(x[:, :1] ** 2) + 1e5 * _sum(x[:, 1:] ** 2)


@_formula(10)
def function_15(x: Floats) -> Floats:
    head = x[:, :-1]
    return _sum(head**2 * (0.2 + 0.1 * sin(2 * head)))


@_formula(100)
def ellipse(x: Floats) -> Floats:
    return _sum(10 ** (6 * (_i(x) - 1) / max(x.shape[1] - 1, 1)) * x**2)


@_formula(100)
def tablet(x: Floats) -> Floats:
    return 1e4 * _sum(x[:, :1] ** 2) + _sum(x[:, 1:] ** 2)


@_formula(32, place=1)
def schewel(x: Floats) -> Floats:
    return _sum((x[:, :1] - x**2) ** 2 + (x - 1) ** 2)


@_formula(10, low=0, place=5, optimum=lambda n: -n / 10)
def corrugated_spring(x: Floats) -> Floats:
    squared = _sum((x - 5) ** 2)
    return np.asarray((squared - len(x.T) * cos(5 * np.sqrt(squared))) / 10)


@_formula(1, low=0, place=1, optimum=2, falls_outside=True)
def mishra_1(x: Floats) -> Floats:
    g = len(x.T) - _sum(x[:, :-1])
    return (1 + g) ** g


@_formula(1, low=0, place=1, optimum=2, falls_outside=True)
def mishra_2(x: Floats) -> Floats:
    g = len(x.T) - _sum(x[:, :-1] + x[:, 1:]) / 2
    return (1 + g) ** g


@_formula(10)
def multimodal(x: Floats) -> Floats:
    product: Floats = np.abs(x).prod(axis=1)
    return _sum(np.abs(x)) * product


@_formula(10, place=-1)
def quintic(x: Floats) -> Floats:
    return _sum(np.abs(((((x - 3) * x + 4) * x + 2) * x - 10) * x - 4))


@_formula(5, place=lambda n: [1 / i for i in range(1, n + 1)], noisy=True)
def stochastic(x: Floats, rng: np.random.Generator) -> Floats:
    return _sum(rng.random(x.shape) * np.abs(x - 1 / _i(x)))


@_formula(10)
def stretched_v(x: Floats) -> Floats:
    t = x[:, :-1] ** 2 + x[:, 1:] ** 2
    return _sum(np.sqrt(np.sqrt(t)) * (sin(50 * t**0.1) + 1) ** 2)


@_formula(2 * pi)
def xin_she_yang(x: Floats) -> Floats:
    return _sum(np.abs(x)) * np.exp(-_sum(sin(x**2)))
