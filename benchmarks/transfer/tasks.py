"""The tasks, their relatives, and the earlier studies of those."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

from benchmarks.cnn.grids import GRIDS
from benchmarks.fronts.tasks import load_costed
from benchmarks.harness.cache import cached
from benchmarks.harness.tuners import QUIET, own_revision
from benchmarks.tuners.tasks import Meter, Params, Task, all_names, load_task
from ctbade_tune import tune

TASKS = all_names() + [f"CNN/{name}" for name in GRIDS]
EARLIER_TRIALS = 30


class Earlier(NamedTuple):
    params: list[Params]
    losses: list[float]


@cache
def load_any(name: str) -> Task:
    return load_costed(f"{name}/seconds").task if name.startswith("CNN/") else load_task(name)


def family(name: str) -> str:
    return name.split("/")[0]


def relatives(name: str) -> list[str]:
    return [other for other in TASKS if other != name and family(other) == family(name)]


def _study(name: str, seed: int) -> Earlier:
    meter = Meter(load_any(name), 1000 + seed)
    result = tune(meter.train, meter.space, n_trials=EARLIER_TRIALS, seed=1000 + seed, **QUIET)
    done = result.best_trials()
    return Earlier([trial.params for trial in done], [trial.value for trial in done])


@cache
def earlier_study(name: str, seed: int) -> Earlier:
    """By our default search, best trial first."""
    key = f"transfer/earlier-{own_revision()}/{name}/{seed}"
    return Earlier(*cached({key: partial(_study, name, seed)})[key])
