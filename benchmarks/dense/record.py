"""Train a CNN all over a space of 14 parameters, into nodules.csv. Run it again to go on."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.harness.paths import SHARED
from ctbade_tune import Choice, Float, Int
from ctbade_tune.core.space import Space

TABLE = Path(__file__).with_name("nodules.csv")
TRAININGS, TRAINING_IMAGES, VALIDATION_IMAGES, SIZE, EPOCHS = 400, 800, 1000, 24, 6
SPACE = {
    "depth": Int(2, 4),
    "width": Int(4, 24, log=True),
    "kernel": Choice([3, 5], ordered=True),
    "dropout": Float(0.0, 0.7),
    "optimizer": Choice(["muon", "adamw", "sgd"]),
    "lr": Float(2e-4, 1e-1, log=True),
    "weight_decay": Float(1e-3, 3.0, log=True),
    "batch_size": Int(16, 128, log=True),
    "augmentation": Float(0.0, 1.0),
    "mirror": Choice([False, True]),
    "shading": Choice([False, True]),
    "label_smoothing": Float(0.0, 0.3),
    "mixup": Float(0.0, 1.0),
    "erasing": Float(0.0, 1.0),
}


def configurations() -> list[dict]:
    """With four digits, as the table holds them."""
    space = Space(SPACE)
    return [
        {k: float(f"{v:.4g}") if type(v) is float else v for k, v in space.decode(point).items()}
        for point in qmc.Sobol(len(space), seed=0).random(512)[:TRAININGS]
    ]


def nodule_trainer():
    """Of the set's training and validation images; its test split stays unread."""
    from ctbade_tune.vision import ImageSet, ImageTrainer

    with np.load(SHARED / "data" / "lung-nodules.npz") as file:
        images, labels = (
            np.concatenate([file[f"{split}_{kind}"] for split in ("train", "val")])
            for kind in ("images", "labels")
        )
    splits = ["train"] * TRAINING_IMAGES + ["val"] * VALIDATION_IMAGES
    splits += ["test"] * (len(labels) - len(splits))
    order = np.random.default_rng(0).permutation(len(labels))
    data = ImageSet.from_arrays(images[order], labels.ravel()[order], splits=splits, size=SIZE)
    return ImageTrainer(data, max_epochs=EPOCHS, device="cpu", mixed_precision=False)


def record() -> None:
    """A training that diverged has no score."""
    text = TABLE.read_text() if TABLE.exists() else ",".join([*SPACE, "auc"]) + "\n"
    TABLE.write_text(text := text[: text.rindex("\n") + 1])  # without a torn last line
    trainer = nodule_trainer()
    with TABLE.open("a", buffering=1) as file:
        for params in configurations()[text.count("\n") - 1 :]:
            try:
                score = f"{trainer(params):.5f}"
            except FloatingPointError:
                score = ""
            csv.writer(file, lineterminator="\n").writerow([*params.values(), score])


if __name__ == "__main__":
    record()
