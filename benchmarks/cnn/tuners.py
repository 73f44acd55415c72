"""Who is compared, and on how many seeds."""

from __future__ import annotations

from functools import partial
from typing import Any

from benchmarks.cnn import peers
from benchmarks.cnn.ours import run_ours
from benchmarks.cnn.scoring import run_peer
from benchmarks.harness.cache import source_digest
from benchmarks.harness.tuners import DEFAULT, Tuner, own_revision, peer_revision

RANDOM_STOPPING = "random, median rule"
SEEDS = 50


def peer_tuners() -> list[Tuner]:
    def peer(label: str, package: str, seeds: int, **settings: Any) -> Tuner:
        return Tuner.of(label, run_peer, peer_revision(package), seeds, **settings)

    def optuna(label: str, sampler: str, pruner: str | None, seeds: int = SEEDS) -> Tuner:
        return peer(label, "optuna", seeds, drive=peers.optuna, sampler=sampler, pruner=pruner)

    return [
        optuna("Optuna TPE, median", "TPESampler", "median"),
        optuna("Optuna TPE, Hyperband", "TPESampler", "hyperband"),
        peer("DEHB", "dehb", SEEDS, drive=peers.dehb),
        optuna("Optuna GP, median", "GPSampler", "median", 10),
        peer("SMAC3", "smac", 5, drive=peers.smac),
        peer("Syne Tune ASHACQR", "syne-tune", 5, drive=peers.asha_cqr),
        optuna(RANDOM_STOPPING, "RandomSampler", "median"),
        optuna("random", "RandomSampler", None),
    ]


def own_tuners() -> list[Tuner]:
    revision = own_revision() + source_digest("ctbade_tune/search/screened/cost.py")
    ours = partial(Tuner.of, run=run_ours, revision=revision, seeds=SEEDS, unit="epochs")
    return [
        ours(DEFAULT),
        ours(DEFAULT, unit="seconds"),
        ours("without stopping", without="stopping"),
        ours("a good prior", prior="best"),
        ours("a bad prior", prior="worst"),
        ours("without the start in the middle", without="middle"),
        ours("without the track", without="track"),
    ]
