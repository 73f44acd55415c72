"""The whole classifier job on real images, at equal epochs, against the earlier release."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial

import numpy as np

from benchmarks import earlier
from benchmarks.cnn.recipe import first_releases_trainer
from benchmarks.cnn.tuners import DEFAULT, EARLIER, RANDOM_STOPPING, own_revision
from benchmarks.common import SHARED, cached, publish, table
from ctbade_tune import tune_classifier
from ctbade_tune.vision import load_images

SETS, SIZE, EPOCHS, TRAININGS, SEEDS = ["covid-xray", "covid-ct"], 48, 12, 10, 5
STRATEGIES = {DEFAULT: "screened", EARLIER: "screened", RANDOM_STOPPING: "random"}


def run(images: str, strategy: str, seed: int) -> dict[str, float]:
    """Where a set gives no splits, each seed has its own, and every tuner gets the same."""
    data = load_images(SHARED / "data" / images, SIZE, progress=False)
    trainer = first_releases_trainer(data, max_epochs=EPOCHS, split_seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        outcome = tune_classifier(
            trainer, folder, finalists=1, total_epochs=EPOCHS * TRAININGS, strategy=strategy,
            seed=seed, tracking=False, progress=False,
        )  # fmt: skip
    return {
        "search": outcome.study.best_value,
        "validation": outcome.metrics["validation"]["auc"],
        "test": outcome.metrics["test"]["auc"],
        "complete": len(outcome.study.best_trials()),
    }


def row(images: str, label: str, processes: int) -> list[str]:
    revision = own_revision() if label == DEFAULT else earlier.COMMIT
    key, job = f"live/{label}-{revision}/{images}", partial(run, images, STRATEGIES[label])
    ours_to_run = (label == DEFAULT) != earlier.IS_LOADED
    jobs = {f"{key}/{seed}": partial(job, seed) for seed in range(SEEDS)}
    runs = list(cached(jobs, processes * ours_to_run).values())
    scores = [[each[side] for each in runs] for side in ("search", "validation", "test")]
    complete = f"{np.mean([each['complete'] for each in runs]):.1f}"
    return [
        images,
        label,
        complete,
        *(f"{np.mean(s):.3f} ± {np.std(s, ddof=1):.3f}" for s in scores),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2, help="0 only reads the cache")
    processes = parser.parse_args().processes
    if not earlier.IS_LOADED:
        earlier.run_on_earlier_release(__spec__.name)
    labels = [label for label in STRATEGIES if not (earlier.IS_LOADED and label == DEFAULT)]
    rows = [row(images, label, processes) for images in SETS for label in labels]
    if not earlier.IS_LOADED:
        header = ["images", "tuner", "complete trials", "best in the search", "validation", "test"]
        publish("cnn-benchmark.md", "live", table(header, rows))
