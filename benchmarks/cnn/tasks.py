"""Eight tables of real CNN trainings, and the meter that charges every tuner alike."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cnn.grids import GRIDS, TABLES
from benchmarks.harness.paths import SHARED
from ctbade_tune import Choice, Float, Int
from ctbade_tune.core.space import Space

# Settings are chosen on the first four, and reported on the others.
DEVELOPMENT = ["phantoms", "covid-xray", "pneumonia", "AlexNet"]
HELD_OUT = ["covid-ct", "breast", "transfer", "ResNet"]
MARKS = (5, 10, 20)  # in whole trainings

Params = dict[str, Any]


class Run(NamedTuple):
    params: Params
    curve: list[float]  # validation scores; short if the training diverged
    truth: float  # the test score at its best epoch; NaN if it diverged
    seconds: float  # NaN where none were recorded


@dataclass(frozen=True)
class Task:
    space: dict[str, Any]
    runs: list[Run]

    @cached_property
    def epochs(self) -> int:
        return max(len(run.curve) for run in self.runs)

    @cached_property
    def usual_seconds(self) -> float:
        return float(np.mean([run.seconds for run in self.runs]))

    @cached_property
    def regrets(self) -> np.ndarray:
        """Of each run: 0 for the best, and 1 for the median."""
        truths = np.array([run.truth for run in self.runs])
        truths = np.nan_to_num(truths, nan=np.nanmin(truths))
        return (truths.max() - truths) / (truths.max() - np.median(truths))

    @cached_property
    def _cube(self) -> tuple[Space, np.ndarray]:
        space = Space(self.space)
        return space, np.array([space.encode(run.params) for run in self.runs])

    def look_up(self, params: Params) -> int:
        """The nearest run in the unit cube, which on a full grid is the very one."""
        space, vectors = self._cube
        return int(((vectors - space.encode(params)) ** 2).sum(axis=1).argmin())


def _recorded(name: str) -> Task:
    levels = GRIDS[name].levels
    spelled = {key: {str(value): value for value in values} for key, values in levels.items()}
    with (TABLES / f"{name}.csv").open() as file:
        runs = [
            Run(
                {key: spelled[key][row[key]] for key in levels},
                [float(score) for score in row["validation_auc"].split()],
                float(row["test_auc"] or "nan"),
                float(row["seconds"]),
            )
            for row in csv.DictReader(file)
        ]
    if len(runs) != math.prod(map(len, levels.values())):
        raise FileNotFoundError(f"{name} is not whole; run python -m benchmarks.cnn.record {name}")
    space = {k: Choice(v, ordered=not isinstance(v[0], str)) for k, v in levels.items()}
    return Task(space, runs)


def _published(file_name: str, space: dict[str, Any], every: int) -> Task:
    """These have no test scores, so the best validation accuracy is the truth."""
    with (SHARED / "curves" / file_name).open() as file:
        rows = list(csv.DictReader(file))
    last = max(int(key[4:]) for key in rows[0] if key.startswith("acc_"))
    runs = []
    for row in rows:
        curve = [float(row[f"acc_{epoch}"]) for epoch in range(every, last + 1, every)]
        params = {k: float(row[k]) if k == "lr" else int(row[k]) for k in space}
        runs.append(Run(params, curve, max(curve), math.nan))
    return Task(space, runs)


@cache
def load_task(name: str) -> Task:
    if name == "AlexNet":
        steps = Choice([5000, 6667, 10000, 20000], ordered=True)
        space = {"lr": Float(5e-5, 2.3, log=True), "ss": steps}
        return _published("alexnet_imagenet.csv", space, every=10)
    if name == "ResNet":
        space = {
            "num_blocks": Int(1, 17),
            "num_filters": Int(2, 32),
            "filter_size": Choice([3, 5, 7], ordered=True),
            "ss": Choice([35000, 70000, 145810, 175000], ordered=True),
        }
        return _published("deep_resnets_tinyimagenet.csv", space, every=4)
    return _recorded(name)


class Completion(NamedTuple):
    """A training that reached its last epoch, and all that had been spent by then."""

    run: int
    spent: dict[str, float]


class Meter:
    """Stands between a tuner and a task. It counts in whole trainings, by epochs and by seconds."""

    def __init__(self, task: Task) -> None:
        self.task, self.space, self.max_epochs = task, task.space, task.epochs
        self.epochs_spent, self.seconds_spent = 0, 0.0
        self.completions: list[Completion] = []

    @property
    def spent(self) -> dict[str, float]:
        spent = {"epochs": self.epochs_spent / self.max_epochs}
        if not math.isnan(self.task.usual_seconds):
            spent["seconds"] = self.seconds_spent / self.task.usual_seconds
        return spent

    @property
    def exhausted(self) -> bool:
        return min(self.spent.values()) >= MARKS[-1]

    def epochs(self, params: Params) -> Iterator[tuple[int, float]]:
        """A training's errors, charged an epoch at a time. One that diverged ends with NaN."""
        index = self.task.look_up(params)
        run = self.task.runs[index]
        curve = [*run.curve, math.nan][: self.max_epochs]
        for epoch, score in enumerate(curve, 1):
            self.epochs_spent += 1
            self.seconds_spent += np.nan_to_num(run.seconds) / len(curve)
            if epoch == len(run.curve) == self.max_epochs:
                self.completions.append(Completion(index, self.spent))
            yield epoch, 1 - score

    def best_looking(self, unit: str, mark: float) -> int | None:
        """The complete run with the best validation score within that budget."""
        done = [each.run for each in self.completions if each.spent[unit] <= mark]
        return max(done, key=lambda index: max(self.task.runs[index].curve), default=None)

    def regret(self, run: int | None) -> float:
        """With no complete training, the user is left with a guess: the median."""
        return 1.0 if run is None else round(float(self.task.regrets[run]), 4)
