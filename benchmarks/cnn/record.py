"""Train every configuration of the grids once, into tables/. Run it again to go on after a stop."""

from __future__ import annotations

import argparse
import csv
import itertools
import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_softmax

from benchmarks.cnn.grids import GRIDS, TABLES, Grid
from benchmarks.cnn.recipe import first_releases_trainer
from benchmarks.harness.paths import SHARED
from ctbade_tune import Choice
from ctbade_tune.vision import ImageSet, draw_phantoms, load_images
from ctbade_tune.vision.metrics import auc
from ctbade_tune.vision.models.members import Member
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.fitting import Fit
from ctbade_tune.vision.training.pace import Pace

BACKBONE = "timm/resnet18.a1_in1k"
SPLIT_SEED = 100  # none of those that the classifier's own figures use
TRAINING_IMAGES = 500  # of the larger sets, so that a grid takes minutes


def medmnist(name: str) -> ImageSet:
    """The larger set's spare training images stand in for its test split, which stays unread."""
    with np.load(SHARED / "data" / "medmnist" / f"{name}.npz") as file:
        parts = {s: (file[f"{s}_images"], file[f"{s}_labels"]) for s in ("train", "val", "test")}
    images, labels = parts["train"]
    if len(labels) > 2 * TRAINING_IMAGES:
        order = np.random.default_rng(SPLIT_SEED).permutation(len(labels))
        for split, rows in zip(("train", "test"), np.split(order, [TRAINING_IMAGES]), strict=True):
            parts[split] = images[rows], labels[rows]
    images, labels = (np.concatenate(each) for each in zip(*parts.values(), strict=True))
    splits = [split for split, (_, members) in parts.items() for _ in members]
    return ImageSet.from_arrays(images, labels.ravel(), splits=splits)


def images_of(grid: Grid) -> ImageSet:
    if grid.images == "phantoms":
        splits = ["train"] * TRAINING_IMAGES + ["val"] * 140 + ["test"] * 1000
        return replace(draw_phantoms(len(splits), grid.size, SPLIT_SEED), splits=splits)
    if "mnist" in grid.images:
        return medmnist(grid.images)
    return load_images(SHARED / "data" / grid.images, grid.size, progress=False)


def row_of(runner: Runner, params: dict[str, Any], seed: int) -> list[str]:
    """Train, and return the row: each epoch's AUC and log loss, and the best epoch's test AUC.

    A training that diverged has a short curve and no test score.
    """
    runner.warm_up({name: Choice([value]) for name, value in params.items()})
    full, kind, [(rows, held_out)] = (
        runner.checked(params),
        runner.kind_of(params),
        runner.splits.folds,
    )
    labels, scores, log_losses, best = runner.validation_labels, [], [], None
    started = time.process_time()  # The frozen stages above are no training's own cost.
    with seeded(seed):
        fit = Fit(runner, kind.trainable(runner, full), kind.feed(runner, full), full, rows, Pace())
        for _ in range(runner.max_epochs):
            fit.train_epoch()
            if not np.isfinite(logits := fit.outputs(held_out)).all():
                best = None
                break
            scores.append(runner.score(logits))
            log_losses.append(-log_softmax(logits, axis=1)[np.arange(len(labels)), labels].mean())
            best = Member(kind, full, fit.weights()) if scores[-1] >= max(scores) else best
    seconds, test = time.process_time() - started, ""
    if best:
        found = runner.classifier([best]).predict_proba(runner.data.images[runner.splits.test])
        test = f"{auc(runner.data.labels[runner.splits.test], found):.5f}"
    curves = [" ".join(f"{v:.5g}" for v in curve) for curve in (scores, log_losses)]
    return [*map(str, params.values()), f"{seconds:.3f}", test, *curves]


def record(name: str) -> None:
    grid, path = GRIDS[name], TABLES / f"{name}.csv"
    header = [*grid.levels, "seconds", "test_auc", "validation_auc", "validation_log_loss"]
    text = path.read_text() if path.exists() else ",".join(header) + "\n"
    text = text[: text.rindex("\n") + 1]  # without a torn last line
    path.write_text(text)
    configurations = list(itertools.product(*grid.levels.values()))
    # Shuffled, so that a slow hour of the machine is not taken for the cost of one parameter.
    order = np.random.default_rng(0).permutation(len(configurations)).tolist()
    if not (missing := order[text.count("\n") - 1 :]):
        return
    pretrained = {"backbone": BACKBONE, "transfer": grid.transfer} if grid.transfer else {}
    options = {"max_epochs": grid.epochs, "device": "cpu", "split_seed": SPLIT_SEED, **pretrained}
    trainer = first_releases_trainer(images_of(grid), **options)
    with path.open("a", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        for index in missing:
            params = dict(zip(grid.levels, configurations[index], strict=True))
            writer.writerow(row_of(trainer.runner, params, seed=index))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(GRIDS), help=", ".join(GRIDS))
    for task in parser.parse_args().tasks:
        record(task)
