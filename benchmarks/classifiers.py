"""The whole classifier job on the real sets, and the demo, by the clock. Leave the machine idle."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness.cache import Selection, cached, source_digest
from benchmarks.harness.paths import CACHE, ROOT, SHARED
from benchmarks.harness.tables import publish
from ctbade_tune import load, tune_classifier
from ctbade_tune.vision import ImageTrainer

LITE0 = f"{ROOT / 'benchmarks' / 'lite0.py'}:backbone"
CORES, TRIALS, SEEDS, DEMO_SEEDS = 2, 15, 3, 5


class Job(NamedTuple):
    source: str
    transfer: str | None = None  # None trains from scratch


JOBS = {
    "covid-xray": Job("covid-xray"),
    "BreastMNIST": Job("medmnist/breastmnist.npz"),
    "PneumoniaMNIST, balanced": Job("medmnist/pneumoniamnist-balanced.npz"),
    'COVID-CT, `transfer="scans"`': Job("covid-ct", "scans"),
}


def new_folder(name: str) -> Path:
    folder = CACHE / "classifiers" / "runs" / name
    shutil.rmtree(folder, ignore_errors=True)  # a resumed run would look faster
    return folder


def figures(folder: Path, started: float) -> dict[str, Any]:
    metrics = json.loads((folder / "metrics.json").read_text())
    return metrics | {
        "minutes": (time.monotonic() - started) / 60,
        "summary": load(folder).summary(),
    }


def run(job: Job, seed: int) -> dict[str, Any]:
    folder, started = new_folder(f"{Path(job.source).stem}-{seed}"), time.monotonic()
    torch.set_num_threads(CORES)  # for the test split, when no worker runs
    pretrained = {"backbone": LITE0, "transfer": job.transfer} if job.transfer else {}
    trainer = ImageTrainer(SHARED / "data" / job.source, split_seed=seed, **pretrained)
    tune_classifier(trainer, folder, n_trials=TRIALS, seed=seed, n_workers=CORES, tracking=False)
    return figures(folder, started)


def demo(seed: int) -> dict[str, Any]:
    """What `make demo` runs, with MLflow, in a folder of its own."""
    folder, started = new_folder(f"demo-{seed}"), time.monotonic()
    folder.mkdir(parents=True)
    script = ROOT / "examples" / "covid_classifier.py"
    # Without the single thread that this package sets for its other benchmarks.
    env = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    subprocess.run([sys.executable, script, "--seed", str(seed)], cwd=folder, env=env, check=True)
    return figures(folder / "runs" / "synthetic", started)


def row(name: str, runs: list[dict[str, Any]]) -> list[object]:
    tuned = [each["test"]["auc"] for each in runs]
    return [
        name,
        f"**{np.mean(tuned):.3f}**",
        ", ".join(f"{auc:.3f}" for auc in tuned),
        f"{np.mean([each['baselines']['untuned']['auc'] for each in runs]):.3f}",
        ", ".join(f"{each['tuning']['auc_gain']:+.3f}" for each in runs),
        f"{max(each['minutes'] for each in runs):.1f}",
    ]


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__, processes=1)
    code = source_digest("ctbade_tune/**/*.py", "examples/*.py", "benchmarks/classifiers.py")
    runs = {name: [partial(run, job, seed) for seed in range(SEEDS)] for name, job in JOBS.items()}
    runs["`make demo`, synthetic"] = [partial(demo, seed) for seed in range(DEMO_SEEDS)]
    rows = []
    for name, seeds in runs.items():
        jobs = {f"classifiers/{name}-{code}/{seed}": each for seed, each in enumerate(seeds)}
        done = cached(jobs, min(selection.processes_for(name), 1))  # each run takes both cores
        rows.append(row(name, list(done.values())) if len(done) == len(jobs) else [name])
    header = ["images", "test AUC", "by seed", "untuned", "gain by seed", "most minutes"]
    publish("training.md", "classifiers", header, rows)
