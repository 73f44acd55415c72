"""One run of one tuner, and the cache key under which it is kept."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.harness.tuners import DEFAULT, Tuner, own_revision, peer_revision
from benchmarks.tuners import ours, outside, peers
from benchmarks.tuners.rough import load_any, rough_names
from benchmarks.tuners.tasks import Meter, all_names, lcbench_names

SUITES = {"whole": all_names, "few": all_names, "stopping": lcbench_names, "rough": rough_names}


def run_once(task: str, seed: int, drive: Callable[..., Any], **settings: Any) -> dict[str, Any]:
    meter = Meter(load_any(task), seed)
    own_seconds, extras = meter.time(partial(drive, meter, seed, **settings))
    regrets = [round(regret, 6) for regret in meter.regrets]
    return {
        "regrets": regrets,
        "own_seconds": own_seconds,
        "trials": len(meter.tried),
        **(extras or {}),
    }


def _tuner(
    suite: str,
    label: str,
    drive: Callable[..., Any],
    revision: str,
    settings: dict[str, Any] | None = None,
    seeds: int = 20,
) -> tuple[str, Tuner]:
    return suite, Tuner.of(label, run_once, revision, seeds, drive=drive, **(settings or {}))


def peer_tuners() -> list[tuple[str, Tuner]]:
    optuna, whole, stopping = peer_revision("optuna"), peers.optuna_whole, peers.optuna_stopping
    tpe, gp = {"sampler": "TPESampler"}, {"sampler": "GPSampler"}
    return [
        _tuner("whole", "Optuna TPE", whole, optuna, tpe),
        _tuner("rough", "Optuna TPE", whole, optuna, tpe, seeds=10),
        _tuner(
            "stopping", "Optuna TPE, Hyperband", stopping, optuna, tpe | {"pruner": "hyperband"}
        ),
        _tuner("stopping", "DEHB", peers.dehb_stopping, peer_revision("dehb")),
        _tuner("whole", "Optuna GP", whole, optuna, gp, seeds=5),
        _tuner("stopping", "Optuna GP, median", stopping, optuna, gp | {"pruner": "median"}, 1),
        *(
            _tuner("few", label, outside.outside_whole, outside.VERSIONS[peer], {"peer": peer}, 2)
            for label, peer in {"Ax": "ax", "HEBO": "hebo"}.items()
        ),
    ]


def own_tuners() -> list[tuple[str, Tuner]]:
    now, default = own_revision(), {"strategy": "screened"}

    def stopping(label: str, strategy: str, stop: bool) -> tuple[str, Tuner]:
        return _tuner(
            "stopping", label, ours.ours_stopping, now, {"strategy": strategy, "stop": stop}
        )

    sampler = {"sampler": "CTbADESampler"}
    return [
        _tuner("whole", DEFAULT, ours.ours_whole, now, default),
        _tuner("few", DEFAULT, ours.ours_whole, now, default),  # the same runs, read earlier
        _tuner("rough", DEFAULT, ours.ours_whole, now, default, seeds=10),
        stopping(DEFAULT, "screened", True),
        stopping("without stopping", "screened", False),
        _tuner("whole", "four in flight", ours.ours_in_flight, now, {"count": 4}),
        _tuner("whole", "CTbADESampler in Optuna", peers.optuna_whole, now, sampler),
        _tuner("whole", "CTbADE as published", ours.ours_whole, now, {"strategy": "ctbade"}),
        _tuner("whole", "random", ours.ours_whole, now, {"strategy": "random"}),
        stopping("CTbADE as published", "ctbade", True),
        stopping("random", "random", True),
        *(
            # The track's effect is the smallest, so it gets the most seeds.
            _tuner("whole", n, ours.ours_whole, now, {"strategy": n}, 20 if "track" in n else 10)
            for n in ours.ABLATIONS
        ),
    ]
