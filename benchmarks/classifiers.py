"""The whole classifier job on the real sets, by the clock. Leave the machine idle meanwhile."""

from __future__ import annotations

import argparse
import shutil
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.common import CACHE, ROOT, SHARED, cached, publish, table
from ctbade_tune import tune_classifier
from ctbade_tune.vision import ImageTrainer

LITE0 = f"{ROOT / 'benchmarks' / 'lite0.py'}:backbone"
CORES, SEEDS = 2, 3


class Job(NamedTuple):
    source: str
    transfer: str | None  # None trains from scratch
    options: dict[str, Any]  # of tune_classifier


TRANSFER_OPTIONS = {"timeout": 300, "finalists": 2, "refit": True}
JOBS = {
    'COVID-CT, `transfer="scans"`': Job("covid-ct", "scans", TRANSFER_OPTIONS),
    "covid-xray, from scratch": Job("covid-xray", None, {"n_trials": 12}),
}


def run(job: Job, seed: int) -> dict[str, Any]:
    folder = CACHE / "classifiers" / "runs" / f"{job.source}-{job.transfer}-{seed}"
    shutil.rmtree(folder, ignore_errors=True)  # a resumed run would look faster
    torch.set_num_threads(CORES)  # for the frozen stages and the test split, when no worker runs
    started = time.monotonic()
    pretrained = {"backbone": LITE0, "transfer": job.transfer} if job.transfer else {}
    trainer = ImageTrainer(SHARED / "data" / job.source, split_seed=seed, **pretrained)
    outcome = tune_classifier(
        trainer, folder, positive="COVID", seed=seed, n_workers=CORES, tracking=False, **job.options
    )
    return {**outcome.metrics, "minutes": (time.monotonic() - started) / 60}


def row(name: str, job: Job, processes: int) -> list[object]:
    key = f"classifiers/{job.source}-{job.transfer}-{job.options}"
    jobs = {f"{key}/{seed}": partial(run, job, seed) for seed in range(SEEDS)}
    runs = list(cached(jobs, processes).values())
    tuned = [each["test"]["auc"] for each in runs]
    baselines = [
        f"{np.mean([each['baselines'][kind]['auc'] for each in runs]):.3f}"
        for kind in ("untuned", "file_properties")
    ]
    trials = f"{np.mean([each['search']['trials'] for each in runs]):.0f}"
    each_seed = ", ".join(f"{auc:.3f}" for auc in tuned)
    longest = f"{max(each['minutes'] for each in runs):.1f}"
    return [name, trials, f"**{np.mean(tuned):.3f}**", each_seed, *baselines, longest]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=1, help="0 only reads the cache")
    processes = min(parser.parse_args().processes, 1)  # each run takes both cores
    header = ["job", "trials", "test AUC", "by seed", "untuned", "file properties", "most minutes"]
    rows = [row(name, job, processes) for name, job in JOBS.items()]
    publish("training.md", "classifiers", table(header, rows))
