"""Ways to blend the portfolio's recorded out-of-fold logits. It trains nothing new."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax
from scipy.stats import gmean

from benchmarks.classifiers.portfolio import recorded, runner_of
from benchmarks.classifiers.sets import SETS
from benchmarks.harness.tables import publish
from ctbade_tune.classifier.auto.blending import Blender
from ctbade_tune.vision.metrics import auc
from ctbade_tune.vision.training.auto.space import family

DESIGNS = {
    "the best trial alone": {"single": True},
    "the families' plain mean": {"pull_to_equal": 1e6},
    "fitted weights": {"pull_to_equal": 0.0},
    "fitted weights, held near equal (ours)": {},
}


def errors(name: str, designs: dict[str, dict]) -> list[float]:
    """1 - AUC, of images whose patients had no say in the weights."""
    runner, trials = runner_of(name), recorded(name, processes=1)
    rows, scored = runner.splits.validation, runner.fold_of_row < runner.scored_folds
    logits = np.array([runner.aligned(np.array(each["logits"])) for each in trials])
    families, labels = [family(each["params"]) for each in trials], runner.data.labels[rows]
    blenders = (Blender(logits, families, labels, **design) for design in designs.values())
    blends = (blender.cross_fitted(runner.splits.groups[rows])[scored] for blender in blenders)
    return [1 - auc(labels[scored], softmax(blend, axis=1)) for blend in blends]


if __name__ == "__main__":
    table = np.array([errors(name, DESIGNS) for name in SETS]).T
    rows = [
        [design, *(f"{each:.3f}" for each in own), f"{gmean(own / table[0]):.2f}"]
        for design, own in zip(DESIGNS, table, strict=True)
    ]
    publish("results.md", "blends", ["1 - AUC, out of fold", *SETS, "ratio"], rows)
