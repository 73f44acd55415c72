"""The smoke test checks that the searches still work on the paper's 30 functions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctbade_tune import minimize, objectives, tune

_DIMENSION = 5
_EVALUATIONS = 10_000
_TRIALS = 30
_TUNED = ("f1", "f2", "f3", "f11", "f13")

# A broken search is no better than chance: it wins half the time, and its ratios are near 1.
_FEWEST_WINS = 27
_MOST_MEDIAN_RATIO = {"minimize": 1e-3, "tune": 0.2}


class Check(NamedTuple):
    """A check holds a search's error on one function, and that of as many uniform draws.

    The error is how far the best value found is above the optimum.
    """

    api: str
    function: objectives.Objective
    error: float
    chance: float

    @property
    def ratio(self) -> float:
        return (self.error + 1e-300) / (self.chance + 1e-300)

    def __str__(self) -> str:
        name = f"{self.function.id} {self.function.name}"
        return f"{self.api:9}{name:24}{self.error:10.2e}   by chance {self.chance:.2e}"


def run_checks(strategy: str, seed: int) -> Iterator[Check]:
    """Yield checks of `minimize` with `strategy` on 30 shifted functions, and of `tune` on five.

    `tune` uses its default search.
    """
    rng = np.random.default_rng([seed, 1])

    def check(api: str, f: objectives.Objective, found: float, draws: int) -> Check:
        low, high = np.transpose(f.bounds)
        by_chance = f(rng.uniform(low, high, (draws, f.dimension))).min()
        return Check(api, f, max(found - f.optimum, 0.0), by_chance - f.optimum)

    for name in objectives.NAMES:
        f = objectives.get(name, _DIMENSION, shifted=True, seed=seed)
        result = minimize(
            f, f.bounds, strategy=strategy, max_evaluations=_EVALUATIONS, seed=seed, vectorized=True
        )
        yield check("minimize", f, result.fun, _EVALUATIONS)
    for name in _TUNED:
        f = objectives.get(name, 3, shifted=True, seed=seed)
        study = tune(f, n_trials=_TRIALS, seed=seed, tracking=False, progress=False)
        yield check("tune", f, study.best_value, _TRIALS)


def faults(checks: list[Check]) -> list[str]:
    """Return a message for each way in which the searches fell short, or an empty list."""
    found = []
    wins = sum(check.ratio < 1 for check in checks if check.api == "minimize")
    if wins < _FEWEST_WINS:
        found.append(f"minimize beat chance on {wins} functions, where {_FEWEST_WINS} are expected")
    for api, most in _MOST_MEDIAN_RATIO.items():
        if not (ratio := np.median([check.ratio for check in checks if check.api == api])) <= most:
            found.append(f"{api} typically left {ratio:.2g} of chance's error, more than {most}")
    return found
