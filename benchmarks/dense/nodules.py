"""A surrogate of the recorded CNN trainings. It is no Gaussian process, which would favour us."""

from __future__ import annotations

import csv
import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.neural_network import MLPRegressor

from benchmarks.dense.record import SPACE, TABLE, configurations
from benchmarks.harness.cache import cached, source_digest
from ctbade_tune import minimize
from ctbade_tune.core.space import Space

# What ImageTrainer trains with, untuned.
DEFAULTS = {
    "depth": 3, "width": 16, "kernel": 3, "dropout": 0.2, "optimizer": "muon", "lr": 3e-3,
    "weight_decay": 0.01, "batch_size": 32, "augmentation": 0.35, "mirror": True, "shading": True,
    "label_smoothing": 0.0, "mixup": 0.0, "erasing": 0.0,
}  # fmt: skip
_FOLDS, _PENALTY = 10, 1.0
_SPACE = Space(SPACE)
_OPTIMIZER = _SPACE.names.index("optimizer")


def _features(vectors: np.ndarray) -> np.ndarray:
    rows = _SPACE.snap(vectors)
    one_hot = np.floor(rows[:, [_OPTIMIZER]] * 3) == np.arange(3)
    return np.hstack([np.delete(rows, _OPTIMIZER, axis=1), one_hot]) * 2 - 1


def _log_errors(networks: list[Any], vectors: np.ndarray) -> np.ndarray:
    x = _features(vectors)
    outputs = [np.tanh(x @ w1 + b1) @ w2 + b2 for w1, w2, b1, b2 in networks]
    return np.minimum(np.mean(outputs, axis=0)[:, 0], math.log(0.5))


def _fit() -> dict[str, Any]:
    """A small network for each fold, of log(1 - AUC). Their mean is the surrogate."""
    with TABLE.open() as file:
        errors = np.array([1 - float(row["auc"] or 0.5) for row in csv.DictReader(file)])
    vectors = np.array([_SPACE.encode(params) for params in configurations()])
    x, y, networks = _features(vectors), np.log(errors), []
    misses = np.empty(len(y))
    for fold, (fitted, held) in enumerate(KFold(_FOLDS).split(x)):
        network = MLPRegressor(
            hidden_layer_sizes=(32,),
            activation="tanh",
            solver="lbfgs",
            alpha=_PENALTY,
            max_iter=500,
            random_state=fold,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit(x[fitted], y[fitted])
        networks.append([*network.coefs_, *network.intercepts_])
        misses[held] = network.predict(x[held]) - y[held]
    box = [(0, 1)] * len(_SPACE)
    lowest = minimize(
        lambda v: _log_errors(networks, v), box, strategy="jde", seed=0, vectorized=True
    )
    return {
        "networks": [[each.tolist() for each in network] for network in networks],
        "noise": float(misses.std()),
        "explained": float(1 - misses.var() / y.var()),
        "optimum": math.exp(lowest.fun),
        "median": math.exp(np.median(_log_errors(networks, vectors))),
    }


@dataclass(frozen=True)
class Surrogate:
    networks: list[Any]
    noise: float  # the deviation of log(1 - AUC) about it, in trainings that it has not seen
    explained: float  # the share of their variance
    optimum: float
    median: float

    def error(self, params: dict[str, Any]) -> float:
        return math.exp(_log_errors(self.networks, _SPACE.encode(params)[None])[0])


@cache
def surrogate() -> Surrogate:
    [fit] = cached({f"dense/nodules-{source_digest('benchmarks/dense/nodules.*')}": _fit}).values()
    networks = [[np.array(each) for each in network] for network in fit.pop("networks")]
    return Surrogate(networks, **fit)
