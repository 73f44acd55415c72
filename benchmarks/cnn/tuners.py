"""Who is compared, on how many seeds, and the cache keys of their runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version

from benchmarks import earlier
from benchmarks.cnn import peers
from benchmarks.cnn.ours import run_ours
from benchmarks.cnn.scoring import run_peer
from benchmarks.common import Tuner, digest

DEFAULT = "screened CTbADE"
EARLIER = "the earlier default"
RANDOM_STOPPING = "random, median rule"
SEEDS = 50


def peer_tuners() -> list[Tuner]:
    def peer(label: str, key: str, package: str, drive: Callable, seeds: int, **more: str) -> Tuner:
        run = partial(run_peer, drive, **more)
        return Tuner(label, f"cnn/{key}-{version(package)}", run, seeds)

    def optuna(label: str, sampler: str, pruner: str, seeds: int) -> Tuner:
        key, more = f"{sampler.lower()}-{pruner}", {"sampler": f"{sampler}Sampler"}
        return peer(label, key, "optuna", peers.optuna, seeds, pruner=pruner, **more)

    return [
        optuna("Optuna TPE, median", "TPE", "median", SEEDS),
        optuna("Optuna TPE, Hyperband", "TPE", "hyperband", SEEDS),
        peer("DEHB", "dehb", "dehb", peers.dehb, SEEDS),
        optuna("Optuna GP, median", "GP", "median", 10),
        peer("SMAC3", "smac", "smac", peers.smac, 5),
        peer("Syne Tune ASHACQR", "ashacqr", "syne-tune", peers.asha_cqr, 5),
    ]


def _ours(label: str, revision: str, units: tuple[str, ...], **settings: object) -> list[Tuner]:
    def key(unit: str) -> str:
        return "cnn/" + "-".join([*(f"{k}={v}" for k, v in settings.items()), unit, revision])

    return [Tuner(label, key(u), partial(run_ours, unit=u, **settings), SEEDS) for u in units]


def earlier_tuners() -> list[Tuner]:
    """These must run on the earlier release."""
    ours = partial(_ours, revision=earlier.COMMIT, units=("epochs", "seconds"))
    return [
        *ours(EARLIER),
        *ours(RANDOM_STOPPING, strategy="random"),
        *ours("random", strategy="random", stop=False),
    ]


@cache
def own_revision() -> str:
    """Changes whenever our search behaves otherwise, on a few runs that use all of its parts."""
    probes = [("AlexNet", "epochs", None), ("phantoms", "seconds", None)]
    probes += [(task, "epochs", "best") for task in ("pneumonia", "covid-xray")]
    return digest([run_ours(t, s, unit, prior=prior) for t, unit, prior in probes for s in (0, 1)])


def own_tuners() -> list[Tuner]:
    ours = partial(_ours, revision=own_revision(), units=("epochs",))
    return [
        *ours(DEFAULT, units=("epochs", "seconds")),
        *ours("without stopping", without="stopping"),
        *ours("a good prior", prior="best"),
        *ours("a bad prior", prior="worst"),
        *ours("without the start in the middle", without="middle"),
        *ours("without the track", without="track"),
        *ours("without thrift", units=("seconds",), without="thrift"),
    ]
