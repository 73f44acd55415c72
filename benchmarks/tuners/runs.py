"""One run of one tuner, and the cache key under which it is kept."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

from benchmarks.common import cached, digest
from benchmarks.tuners import ours, peers
from benchmarks.tuners.rough import load_any, rough_names
from benchmarks.tuners.tasks import Meter, all_names, lcbench_names

DEFAULT = "screened CTbADE"
SUITES = {"whole": all_names, "stopping": lcbench_names, "rough": rough_names}


@dataclass(frozen=True)
class Tuner:
    suite: str
    label: str
    drive: Callable[..., None]
    revision: str  # changes when the tuner does
    settings: dict[str, Any] = field(default_factory=dict)
    seeds: int = 20


def run_once(tuner: Tuner, task: str, seed: int) -> dict[str, Any]:
    meter = Meter(load_any(task), seed)
    started = time.process_time()
    extras = tuner.drive(meter, seed, **tuner.settings) or {}
    own_seconds = time.process_time() - started - meter.task_seconds
    regrets = [round(regret, 6) for regret in meter.regrets]
    return {"regrets": regrets, "own_seconds": own_seconds, "trials": len(meter.tried), **extras}


def results(tuner: Tuner, processes: int) -> dict[str, list[dict[str, Any]]]:
    """The tuner's runs by task, one for each seed."""
    folder = "-".join([tuner.drive.__name__, *map(str, tuner.settings.values()), tuner.revision])
    tasks = SUITES[tuner.suite]()
    keys = {(t, s): f"tuners/{folder}/{t}/{s}" for s in range(tuner.seeds) for t in tasks}
    done = cached({key: partial(run_once, tuner, *run) for run, key in keys.items()}, processes)
    seeds = [s for s in range(tuner.seeds) if all(keys[task, s] in done for task in tasks)]
    return {task: [done[keys[task, seed]] for seed in seeds] for task in tasks}


def peer_tuners() -> list[Tuner]:
    optuna, whole, stopping = version("optuna"), peers.optuna_whole, peers.optuna_stopping
    tpe, gp = {"sampler": "TPESampler"}, {"sampler": "GPSampler"}
    return [
        Tuner("whole", "Optuna TPE", whole, optuna, tpe),
        Tuner("rough", "Optuna TPE", whole, optuna, tpe, seeds=10),
        Tuner("stopping", "Optuna TPE, Hyperband", stopping, optuna, tpe | {"pruner": "hyperband"}),
        Tuner("stopping", "DEHB", peers.dehb_stopping, version("dehb")),
        Tuner("whole", "Optuna GP", whole, optuna, gp, seeds=5),
        Tuner("stopping", "Optuna GP, median", stopping, optuna, gp | {"pruner": "median"}, 5),
    ]


def own_revision() -> str:
    """Changes whenever our search behaves otherwise, on a few runs that use all of its parts."""
    probes = [
        (ours.ours_whole, "conditional/LCBench/3945", ["screened"]),
        (ours.ours_whole, "failing/LCBench/3945", ["screened"]),
        (ours.ours_whole, "LCBench/3945", ["ctbade"]),
        (ours.ours_stopping, "LCBench/3945", ["screened", True]),
        (ours.ours_in_flight, "LCBench/3945", [4]),
    ]
    meters = [Meter(load_any(task), 0) for _, task, _ in probes]
    for meter, (drive, _, settings) in zip(meters, probes, strict=True):
        drive(meter, 0, *settings)
    return digest([meter.tried for meter in meters])


def own_tuners() -> list[Tuner]:
    now, default = own_revision(), {"strategy": "screened"}

    def stopping(label: str, strategy: str, stop: bool) -> Tuner:
        return Tuner(
            "stopping", label, ours.ours_stopping, now, {"strategy": strategy, "stop": stop}
        )

    sampler = {"sampler": "CTbADESampler"}
    return [
        Tuner("whole", DEFAULT, ours.ours_whole, now, default),
        Tuner("rough", DEFAULT, ours.ours_whole, now, default, seeds=10),
        stopping(DEFAULT, "screened", True),
        stopping("without stopping", "screened", False),
        Tuner("whole", "four in flight", ours.ours_in_flight, now, {"count": 4}),
        Tuner("whole", "CTbADESampler in Optuna", peers.optuna_whole, now, sampler),
        Tuner("whole", "CTbADE as published", ours.ours_whole, now, {"strategy": "ctbade"}),
        Tuner("whole", "random", ours.ours_whole, now, {"strategy": "random"}),
        stopping("CTbADE as published", "ctbade", True),
        stopping("random", "random", True),
        *(
            # The track's effect is the smallest, so it gets the most seeds.
            Tuner("whole", n, ours.ours_whole, now, {"strategy": n}, 20 if "track" in n else 10)
            for n in ours.ABLATIONS
        ),
    ]
