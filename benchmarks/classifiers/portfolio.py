"""Train the portfolio's recipes on every set, and write the table that `backbone="auto"` ships.

It reads no test image. The out-of-fold logits stay in the cache, to try ways of blending on.
"""

from __future__ import annotations

import csv
import itertools
import json
import time
from collections.abc import Iterator
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.classifiers.sets import SETS, source_of
from benchmarks.harness.cache import Selection, cached, digest
from benchmarks.harness.paths import CACHE
from ctbade_tune.classifier.portfolio import SMALL, TABLE
from ctbade_tune.vision import ImageTrainer
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.setup.backbone_loading import BACKBONES

RESNET = BACKBONES[0]


@cache
def runner_of(name: str) -> Runner:
    runner = ImageTrainer(
        source_of(name), backbone="auto", device="cpu", mixed_precision=False
    ).runner
    (folder := CACHE / "features" / name).mkdir(parents=True, exist_ok=True)
    runner.cache.folder = SimpleNamespace(on_this_machine=lambda: folder)
    return runner


def heads(small: bool) -> Iterator[dict[str, Any]]:
    sizes = (56, 112) if small else (112, 224)
    for backbone, resolution in itertools.product(BACKBONES, sizes):
        features = {"kind": "head", "backbone": backbone, "resolution": resolution}
        usual = features | {"depths": 4, "pooling": "quadrants", "ridge": 0.3}
        others = {"ridge": 0.05}, {"ridge": 1.8}, {"depths": 3}, {"pooling": "mean"}
        yield from (usual | each for each in ({}, *others))


def networks(small: bool, folds: int) -> Iterator[dict[str, Any]]:
    """With about the steps that two cores can afford in a job of ten minutes."""
    usual = {"weight_decay": 0.01, "augmentation": 0.35, "mirror": True}
    scratch = {"kind": "scratch", "steps": 1800 // folds, "lr": 3e-3, **usual}
    yield scratch | {"resolution": 56 if small else 84, "depth": 3, "width": 16}
    yield scratch | {
        "resolution": 56 if small else 112,
        "depth": 4,
        "width": 24,
        "steps": 900 // folds,
    }
    finetune = {"kind": "finetune", "backbone": RESNET, "steps": 210 // folds, "lr": 3e-3, **usual}
    yield finetune | {"resolution": 84 if small else 112, "frozen": 0.3, "dropped": 0.22}
    if small:
        yield finetune | {"resolution": 84, "frozen": 0.1, "dropped": 0.45}


def train(name: str, params: dict[str, Any]) -> dict[str, Any]:
    runner, started = runner_of(name), time.process_time()
    trained = runner.train(params, seed=0)
    seconds = time.process_time() - started
    return {
        "params": params,
        "auc": runner.score(trained.outputs),
        "seconds": seconds,
        "logits": trained.outputs.tolist(),
    }


def recorded(name: str, processes: int) -> list[dict[str, Any]]:
    runner = runner_of(name)
    small = runner.data.size < SMALL
    recipes = [*heads(small), *networks(small, runner.scored_folds)]
    jobs = {f"portfolio/{name}/{digest(each)}": partial(train, name, each) for each in recipes}
    return list(cached(jobs, processes).values())


if __name__ == "__main__":
    selection = Selection.from_command_line(__doc__, processes=1)
    rows = [
        {"images": name, "size": runner.data.size, **each["params"]}
        | {"auc": round(runner.score(np.array(each["logits"])), 4)}
        for name in SETS
        for runner in [runner_of(name)]
        for each in recorded(name, min(selection.processes_for(name), 1))
    ]
    columns = [*dict.fromkeys(name for row in rows for name in row if name != "auc"), "auc"]
    with TABLE.open("w", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: v if isinstance(v, str) else json.dumps(v) for k, v in row.items()})
