"""The fourteen development tasks, and the meter that scores every tuner alike."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.paths import SHARED
from ctbade_tune import Choice, Float, Int

EPOCHS = 52
TRIALS = 100
TRAININGS = 30

LCBENCH_SPACE = {
    "batch_size": Int(16, 512, log=True),
    "learning_rate": Float(1e-4, 0.1, log=True),
    "momentum": Float(0.1, 0.99),
    "weight_decay": Float(1e-5, 0.1),
    "num_layers": Int(1, 5),
    "max_units": Int(64, 1024, log=True),
    "max_dropout": Float(0, 1),
}
TABLES = {
    "NASBench201": ["cifar10", "cifar100"],
    "HPOLib": ["naval_propulsion", "protein_structure"],
    "HPOBench": ["vehicle", "segment"],
}

Params = dict[str, Any]


@dataclass(frozen=True)
class Task:
    space: dict[str, Any]
    # The value that a tuner sees, and the true one. NaN is a failed training.
    measure: Callable[[Params, np.random.Generator], tuple[float, float]]
    optimum: float
    median: float
    curve: Callable[[Params], list[float]] | None = None


@cache
def lcbench_constants() -> dict[str, dict[str, float]]:
    return json.loads((SHARED / "lcbench" / "tasks.json").read_text())


def lcbench_names() -> list[str]:
    return [f"LCBench/{name}" for name in lcbench_constants()]


def all_names() -> list[str]:
    return lcbench_names() + [f"{family}/{name}" for family in TABLES for name in TABLES[family]]


@cache
def _surrogate() -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(SHARED / "lcbench" / "model.onnx", options)


def _lcbench(name: str) -> Task:
    constants = lcbench_constants()[name]

    def errors(params: Params, epochs: range) -> list[float]:
        values = [params[key] for key in LCBENCH_SPACE]
        inputs = {
            "x_cat": np.full((len(epochs), 1), constants["index"], dtype=np.int32),
            "x_cont": np.array([[epoch, *values] for epoch in epochs], dtype=np.float32),
        }
        return (100.0 - _surrogate().run(None, inputs)[0][:, 1].astype(float)).tolist()

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        [error] = errors(params, range(EPOCHS, EPOCHS + 1))
        return error, error

    return Task(
        LCBENCH_SPACE,
        measure,
        constants["best_error"],
        constants["median_error"],
        lambda params: errors(params, range(1, EPOCHS + 1)),
    )


@cache
def tabular_bench(family: str, name: str) -> Any:
    import hpo_benchmarks

    return getattr(hpo_benchmarks, family)(name)


def row_key(bench: Any, params: Params) -> str:
    """Numbers are given as their indexes."""
    grids, types = bench.search_space, bench.param_types
    return "".join(str(grids[k].index(params[k]) if types[k] is str else params[k]) for k in grids)


def _tabular(family: str, name: str) -> Task:
    bench = tabular_bench(family, name)
    [(metric, direction)] = bench.directions.items()
    sign = 1 if direction == "minimize" else -1
    # The package returns one seed a call; the true value needs them all.
    recorded = {key: [sign * v for v in row[metric]] for key, row in bench._dataset.items()}
    means = [sum(values) / len(values) for values in recorded.values()]
    grids = bench.search_space
    textual = {key for key, kind in bench.param_types.items() if kind is str}

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        values = recorded[row_key(bench, params)]
        return float(values[rng.integers(len(values))]), float(np.mean(values))

    space = {
        k: Choice(grid) if k in textual else Int(0, len(grid) - 1) for k, grid in grids.items()
    }
    return Task(space, measure, float(min(means)), float(np.median(means)))


@cache
def load_task(name: str) -> Task:
    family, member = name.split("/")
    return _lcbench(member) if family == "LCBench" else _tabular(family, member)


class Completion(NamedTuple):
    """A training that reached its end."""

    spent: int  # trials or epochs, by then
    params: Params
    seen: float
    truth: float


class Meter:
    """Stands between a tuner and a task, and notes the regret after each trial or epoch."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task = task
        self.space = task.space
        self.regrets: list[float] = []
        self.tried: list[Params] = []
        self.completions: list[Completion] = []
        self._task_seconds = 0.0
        self._rng = np.random.default_rng([seed, 1])
        self._best_seen, self._its_truth = math.inf, task.median

    @property
    def out_of_epochs(self) -> bool:
        return len(self.regrets) >= TRAININGS * EPOCHS

    def time(self, run: Callable[[], Any]) -> tuple[float, Any]:
        """The CPU seconds that a tuner's run takes outside the task, and what it returns."""
        started = time.process_time()
        returned = run()
        return time.process_time() - started - self._task_seconds, returned

    def train(self, params: Params) -> float:
        """One whole training."""
        started = time.process_time()
        seen, truth = self.task.measure(params, self._rng)
        self.tried.append(params)
        self._note(seen, truth)
        self._complete(params, seen, truth)
        self._task_seconds += time.process_time() - started
        return seen

    def epochs(self, params: Params) -> Iterator[tuple[int, float]]:
        """A training, charged an epoch at a time."""
        started = time.process_time()
        errors = self.task.curve(params)
        self.tried.append(params)
        self._task_seconds += time.process_time() - started
        for epoch, error in enumerate(errors, 1):
            self._note(error, error)
            if epoch == len(errors):
                self._complete(params, *[float(np.min(errors))] * 2)
            yield epoch, error

    def _complete(self, params: Params, seen: float, truth: float) -> None:
        if not math.isnan(seen):
            self.completions.append(Completion(len(self.regrets), params, seen, truth))

    def _note(self, seen: float, truth: float) -> None:
        if seen < self._best_seen:
            self._best_seen, self._its_truth = seen, truth
        task = self.task
        self.regrets.append((self._its_truth - task.optimum) / (task.median - task.optimum))
