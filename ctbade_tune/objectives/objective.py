"""An `Objective` is a test function of a fixed dimension, ready for `minimize` or `tune`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctbade_tune.core.checks import check_among, check_whole
from ctbade_tune.core.parameters import Float, Floats
from ctbade_tune.objectives.formulas import FORMULAS

NAMES = {f"f{number}": formula.function.__name__ for number, formula in enumerate(FORMULAS, 1)}


class Objective:
    """This test function takes a vector, an (N, n) array, or the `params` of its `space`.

    Attributes:
        id: its number in the paper, such as "f5".
        name: its name, such as "rastrigin".
        bounds: a (low, high) pair for each coordinate.
        optimum: the minimum value.
        optimum_x: a point where the minimum is reached.
        space: the bounds as a search space with the parameters x0, x1, ...
    """

    def __init__(self, id: str, dimension: int, shifted: bool, seed: int) -> None:
        self.id, self.name, self.dimension = id, NAMES[id], dimension
        self._formula = formula = FORMULAS[int(id[1:]) - 1]

        def for_dimension(number: Any) -> Any:
            return number(dimension) if callable(number) else number

        high = float(for_dimension(formula.high))
        low = -high if formula.low is None else float(formula.low)
        self.bounds = [(low, high)] * dimension
        self.space = {f"x{i}": Float(low, high) for i in range(dimension)}
        self.optimum = float(for_dimension(formula.optimum))
        self._place: Floats = np.zeros(dimension) + for_dimension(formula.place)
        self._seed, self._noise = seed, np.random.default_rng([seed, 0])
        self._shifted = shifted
        self.optimum_x = self._place.copy()
        if shifted:
            shares = np.random.default_rng([seed, 1, int(id[1:])]).uniform(0.1, 0.9, dimension)
            self.optimum_x = low + shares * (high - low)

    def __call__(self, x: ArrayLike | Mapping[str, float]) -> Any:
        noise = self._noise
        if isinstance(x, Mapping):
            x = np.array([x[name] for name in self.space], dtype=float)
            # A trial's noise must not depend on which trials this process ran before.
            noise = np.random.default_rng([self._seed, *x.view(np.uint32)])
        points = np.asarray(x, dtype=float)
        if points.ndim not in (1, 2) or points.shape[-1] != self.dimension:
            n = self.dimension
            raise ValueError(f"{self!r} takes shape ({n},) or (N, {n}), got {points.shape}")
        rows = points[None] if points.ndim == 1 else points
        formula = self._formula
        if self._shifted:
            offset = rows - self.optimum_x
            # A function with its optimum on the upper bound is mirrored there.
            rows = self._place + (-np.abs(offset) if formula.falls_outside else offset)
        values = formula.function(rows, noise) if formula.noisy else formula.function(rows)
        return float(values[0]) if points.ndim == 1 else values

    def __repr__(self) -> str:
        shifted = "shifted " if self._shifted else ""
        return f"<{self.id} {shifted}{self.name} in {self.dimension} dimensions>"


def get(name: str, dimension: int = 10, *, shifted: bool = False, seed: int = 0) -> Objective:
    """Return the test function with this id or name.

    With `shifted=True` the optimum moves to a place drawn from `seed`, which also seeds the
    noise of f28.

    Examples:
        >>> rastrigin = get("f5", dimension=2)
        >>> rastrigin([1.0, 0.0]), rastrigin.optimum
        (1.0, 0.0)
    """
    check_whole("dimension", dimension)
    check_whole("seed", seed, 0)
    ids = {id: id for id in NAMES} | {known: id for id, known in NAMES.items()}
    spelled = str(name).lower().translate(str.maketrans(" -.", "___"))
    check_among("test function", spelled, ids)
    return Objective(ids[spelled], dimension, shifted, seed)
