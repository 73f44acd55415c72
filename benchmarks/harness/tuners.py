"""A tuner in a comparison: its label, its runs, and the key under which the cache holds them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from benchmarks.harness.cache import Selection, cached, digest
from ctbade_tune import Choice, Float, Int, Trial, tune

DEFAULT = "screened CTbADE"
QUIET = {"tracking": False, "progress": False}

Runs = dict[str, list[Any]]  # by task, then by seed


@dataclass(frozen=True)
class Tuner:
    label: str
    key: str  # its folder in the cache, which changes when the tuner does
    run: Callable[[str, int], Any]  # on a task, with a seed
    seeds: int

    @classmethod
    def of(
        cls, label: str, run: Callable[..., Any], revision: str, seeds: int, **settings: Any
    ) -> Tuner:
        """`run(task, seed, **settings)` makes one run. `revision` is the tuner's version."""
        named = [f"{name}={getattr(each, '__name__', each)}" for name, each in settings.items()]
        key = (
            f"{Path(inspect.getfile(run)).parent.name}/{'-'.join([run.__name__, *named, revision])}"
        )
        return cls(label, key, partial(run, **settings), seeds)

    def results(self, tasks: Sequence[str], selection: Selection) -> Runs:
        """Empty unless all of its runs are there, so that no row is made of a few."""
        keys = {(t, s): f"{self.key}/{t}/{s}" for s in range(self.seeds) for t in tasks}
        jobs = {key: partial(self.run, *run) for run, key in keys.items()}
        done = cached(jobs, selection.processes_for(self.label))
        if len(done) < len(jobs):
            return {}
        return {task: [done[keys[task, seed]] for seed in range(self.seeds)] for task in tasks}


def peer_revision(package: str) -> str:
    """A peer need not be installed unless it is to run."""
    try:
        return version(package)
    except PackageNotFoundError:
        return "absent"


def label_with_seeds(label: str, runs: Runs) -> str:
    return f"{label} ({len(next(iter(runs.values())))})" if runs else label


@cache
def own_revision() -> str:
    """Changes whenever our search behaves otherwise, on a few studies that use all of its parts."""
    small = {"x": Float(-5, 5), "n": Int(1, 20), "kind": Choice(["a", "b"])}
    small["extra"] = Float(1e-3, 1, log=True, when={"kind": ["b"]})
    large = small | {f"y{index}": Float(-1, 2) for index in range(16)}

    def loss(params: dict[str, Any], trial: Trial) -> float:
        trial.log(size=params["n"])
        floor = sum(abs(value - 1) for value in params.values() if not isinstance(value, str))
        for epoch in range(1, 9):
            trial.report(math.nan if params["x"] > 4 else floor + 1 / epoch, epoch)
        return floor + 1 / 8

    def both(params: dict[str, Any], trial: Trial) -> dict[str, float]:
        return {"loss": loss(params, trial), "size": -params["n"]}

    probes = [
        (loss, small, {}),
        (loss, large, {}),
        (loss, small, {"strategy": "ctbade", "max_epochs": 8}),
        (loss, large, {"max_epochs": 8, "prior": {"x": 0.0, "y0": 1.0}}),
        (loss, small, {"limits": {"size": (10, None)}}),
        (both, small, {"direction": {"loss": "minimize", "size": "minimize"}, "max_epochs": 8}),
    ]
    studies = [tune(f, space, n_trials=30, seed=0, **more, **QUIET) for f, space, more in probes]
    return digest([[(t.params, t.state) for t in study.trials] for study in studies])
