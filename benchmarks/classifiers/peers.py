"""The peers, each in a process of its own and on the same splits. They write run/metrics.json."""

from __future__ import annotations

import json
import subprocess
import tarfile
from io import BytesIO
from pathlib import Path

import pandas as pd
from PIL import Image

from benchmarks.classifiers.sets import source_of
from benchmarks.harness.environments import python_with
from benchmarks.harness.paths import CACHE, ROOT
from ctbade_tune.vision import load_images
from ctbade_tune.vision.data.splits import make_splits
from ctbade_tune.vision.metrics import auc

AUTOGLUON = "autogluon.multimodal==1.6.3", "setuptools<80", "torch==2.12.1", "torchvision==0.27.1"


def released_code(commit: str) -> Path:
    """Return a folder with the package and the benchmarks as they were at that commit."""
    if not (folder := CACHE / "classifiers" / commit).exists():
        command = ["git", "archive", commit, "ctbade_tune", "benchmarks"]
        archive = subprocess.check_output(command, cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder)
    return folder


def autogluon_python() -> Path:
    """It pins older versions of pandas and torch."""
    return python_with("autogluon", AUTOGLUON)


def write_tables(name: str, folder: Path) -> None:
    data = load_images(source_of(name), None, progress=False)
    splits, files = make_splits(data), data.paths
    if not data.files:
        files = [str(folder / f"{at}.png") for at in range(len(data))]
        for file, image in zip(files, data.images, strict=True):
            Image.fromarray(image.squeeze()).save(file)
    table = pd.DataFrame({"image": files, "label": data.labels})
    for split, rows in zip(("train", "val", "test"), (*splits.folds[0], splits.test), strict=True):
        table.iloc[rows].to_csv(folder / f"{split}.csv", index=False)


def score_autogluon(folder: Path) -> None:
    labels = pd.read_csv(folder / "test.csv")["label"].to_numpy()
    score = auc(labels, pd.read_csv(folder / "probabilities.csv").to_numpy())
    (folder / "run").mkdir()
    figures = {"test": {"auc": score}, "model": {"networks": 1}}
    (folder / "run" / "metrics.json").write_text(json.dumps(figures))
