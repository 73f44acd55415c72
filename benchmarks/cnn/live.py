"""The whole classifier job on real images, at equal epochs, against random search."""

from __future__ import annotations

import tempfile

import numpy as np

from benchmarks.cnn.recipe import first_releases_trainer
from benchmarks.harness.cache import Selection
from benchmarks.harness.paths import SHARED
from benchmarks.harness.tables import publish
from benchmarks.harness.tuners import DEFAULT, Tuner, own_revision
from ctbade_tune import tune_classifier
from ctbade_tune.vision import load_images

SETS, SIZE, EPOCHS, TRAININGS, SEEDS = ["covid-xray", "covid-ct"], 48, 12, 10, 5
STRATEGIES = {DEFAULT: "screened", "random": "random"}


def run(images: str, seed: int, strategy: str) -> dict[str, float]:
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


def cells(runs: list[dict[str, float]]) -> list[str]:
    if not runs:
        return []
    scores = [[each[side] for each in runs] for side in ("search", "validation", "test")]
    complete = f"{np.mean([each['complete'] for each in runs]):.1f}"
    return [complete, *(f"{np.mean(s):.3f} ± {np.std(s, ddof=1):.3f}" for s in scores)]


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__)
    results = {
        label: Tuner.of(label, run, own_revision(), SEEDS, strategy=name).results(SETS, selection)
        for label, name in STRATEGIES.items()
    }
    rows = [[s, label, *cells(runs.get(s, []))] for s in SETS for label, runs in results.items()]
    header = ["images", "tuner", "complete trials", "best in the search", "validation", "test"]
    publish("cnn-benchmark.md", "live", header, rows, keys=2)
