"""The development tasks that record a cost, and the scores of a run on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from benchmarks.cnn import tasks as cnn
from benchmarks.tuners.tasks import TABLES, Params, Task, load_task, row_key, tabular_bench

TRIALS = 50
WITHIN_LIMIT = 0.2  # of the space
TABULAR = [
    f"{family}/{name}/{cost}"
    for family in ("NASBench201", "HPOLib")
    for name in TABLES[family]
    for cost in ("model_size", "train_time")
]
RECORDED = [f"CNN/{name}/seconds" for name in cnn.DEVELOPMENT if name in cnn.GRIDS]


@dataclass(frozen=True)
class Costed:
    task: Task
    cost: Callable[[Params], float]
    table: np.ndarray  # the true loss and the cost of each configuration that trains
    epochs: int | None = None

    @cached_property
    def limit(self) -> float:
        return float(np.quantile(self.table[:, 1], WITHIN_LIMIT, method="lower"))

    @cached_property
    def front(self) -> np.ndarray:
        return self.table[_on_front(self.table)]

    def lacking(self, trained: np.ndarray, box: str) -> float:
        """The share of the true front's hypervolume that a run's front lacks.

        A row of `trained` is the loss seen, the cost, and the true loss. The front is picked by
        what was seen, and scored by the truth.
        """
        picked = trained[_on_front(trained)][:, [2, 1]]
        if box == "wide":  # to the median loss and the largest cost, which counts by its logarithm
            corner, scale = np.array([self.task.median, self.table[:, 1].max()]), np.log
        else:  # a tenth beyond the true front's ends, with the cost as it is
            corner, scale = self.front.max(axis=0) + 0.1 * np.ptp(self.front, axis=0), np.asarray
        return 1 - _area(picked, corner, scale) / _area(self.front, corner, scale)

    @cached_property
    def _within(self) -> tuple[float, float]:
        losses = self.table[self.table[:, 1] <= self.limit, 0]
        return losses.min(), np.median(losses)

    def regret(self, trained: np.ndarray) -> float:
        """Of the best-looking trial within the limit: 0 for the best there, 1 for the median."""
        within, (best, median) = trained[trained[:, 1] <= self.limit], self._within
        if not len(within):
            return 1.0
        return min((within[within[:, 0].argmin(), 2] - best) / (median - best), 1.0)


def _on_front(rows: np.ndarray) -> np.ndarray:
    """Indexes, cheapest first. The benchmark does not score the library with its own code."""
    order = np.lexsort([rows[:, 0], rows[:, 1]])
    losses = rows[order, 0]
    return order[losses < np.minimum.accumulate(np.append(np.inf, losses))[:-1]]


def _area(rows: np.ndarray, corner: np.ndarray, scale: Callable) -> float:
    losses, costs = np.minimum(rows[_on_front(rows)], corner).T
    return float((corner[0] - losses) @ np.diff(scale(np.append(costs, corner[1]))))


def _tabular(family: str, name: str, cost: str) -> Costed:
    bench = tabular_bench(family, name)
    [(metric, direction)] = bench.directions.items()
    sign = 1 if direction == "minimize" else -1
    means = {
        key: (sign * sum(row[metric]) / len(row[metric]), sum(row[cost]) / len(row[cost]))
        for key, row in bench._dataset.items()
    }
    task = load_task(f"{family}/{name}")
    return Costed(task, lambda p: means[row_key(bench, p)][1], np.array(list(means.values())))


def _recorded(name: str) -> Costed:
    recorded = cnn.load_task(name)
    runs = {tuple(run.params.values()): run for run in recorded.runs}

    def run_of(params: Params) -> cnn.Run:
        return runs[tuple(params[key] for key in recorded.space)]

    def errors(params: Params) -> list[float]:
        return [1 - score for score in [*run_of(params).curve, math.nan][: recorded.epochs]]

    def measure(params: Params, rng: np.random.Generator) -> tuple[float, float]:
        return (float(np.min(errors(params))),) * 2

    table = np.array([(np.min(errors(run.params)), run.seconds) for run in recorded.runs])
    table = table[~np.isnan(table[:, 0])]
    task = Task(recorded.space, measure, table[:, 0].min(), np.median(table[:, 0]), errors)
    return Costed(task, lambda params: run_of(params).seconds, table, recorded.epochs)


@cache
def load_costed(name: str) -> Costed:
    family, member, cost = name.split("/")
    return _recorded(member) if family == "CNN" else _tabular(family, member, cost)
