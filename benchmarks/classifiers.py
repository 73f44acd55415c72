"""The whole classifier job on the real sets, on one core a run."""

from __future__ import annotations

import argparse
import tempfile
import time
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.common import ROOT, SHARED, cached, publish, table
from ctbade_tune import tune_classifier
from ctbade_tune.vision import ImageTrainer

LITE0 = f"{ROOT / 'benchmarks' / 'lite0.py'}:backbone"

# name: the set, its backbone, the keywords of tune_classifier, and the number of seeds.
JOBS = {
    "COVID-CT, EfficientNet-Lite0": (
        "covid-ct",
        LITE0,
        {"n_trials": 8, "finalists": 2, "refit": True},
        3,
    ),
    "covid-xray, from scratch": ("covid-xray", None, {"n_trials": 12}, 3),
}


@cache
def prepared(source: str, backbone: str | None, split_seed: int) -> tuple[ImageTrainer, float]:
    """The trainer, and the seconds that it took, which every run that uses it is charged."""
    started = time.process_time()
    trainer = ImageTrainer(SHARED / "data" / source, backbone=backbone, split_seed=split_seed)
    trainer.prepare(trainer.space)
    return trainer, time.process_time() - started


def run(name: str, seed: int) -> dict[str, Any]:
    source, backbone, options, _ = JOBS[name]
    # COVID-CT has its official split; the other set is split anew for each seed.
    trainer, preparation = prepared(source, backbone, 0 if source == "covid-ct" else seed)
    started = time.process_time() - preparation
    with tempfile.TemporaryDirectory() as folder:
        outcome = tune_classifier(
            trainer, folder, positive="COVID", seed=seed, tracking=False, **options
        )
    return {**outcome.metrics, "minutes": (time.process_time() - started) / 60}


def row(name: str, processes: int) -> list[object]:
    _, _, options, seeds = JOBS[name]
    jobs = {f"classifiers/{name}-{options}/{s}": partial(run, name, s) for s in range(seeds)}
    runs = list(cached(jobs, processes).values())
    tuned = [each["test"]["auc"] for each in runs]
    baselines = [
        f"{np.mean([each['baselines'][kind]['auc'] for each in runs]):.3f}"
        for kind in ("untuned", "file_properties")
    ]
    each_seed = ", ".join(f"{auc:.3f}" for auc in tuned)
    longest = f"{max(each['minutes'] for each in runs):.1f}"
    return [name, options["n_trials"], f"**{np.mean(tuned):.3f}**", each_seed, *baselines, longest]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    processes = parser.parse_args().processes
    header = [
        "job",
        "trials",
        "test AUC",
        "by seed",
        "untuned",
        "file properties",
        "CPU minutes, at most",
    ]
    publish("images.md", "classifiers", table(header, [row(name, processes) for name in JOBS]))
