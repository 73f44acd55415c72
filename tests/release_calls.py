"""The calls that made `release-0.1.0.zip`, each in a folder of its name. They must not change."""

from pathlib import Path

import torch
from torch import nn

from ctbade_tune import Choice, Float, Int, tune, tune_classifier
from ctbade_tune.cli import main
from ctbade_tune.vision import ImageTrainer, load_images

OPTIONS = {"seed": 0, "tracking": False, "progress": False}
SPACE = {
    "lr": Float(1e-4, 1e-1, log=True),
    "width": Int(2, 64, log=True),
    "optimizer": Choice(["sgd", "adam"]),
    "momentum": Float(0.5, 0.99, when={"optimizer": ["sgd"]}),
}


def _loss(params, trial):
    trial.log(size=params["width"] ** 2)
    floor = abs(params["lr"] - 0.01) + 1 / params["width"] + abs(params.get("momentum", 1) - 0.9)
    for epoch in range(1, 9):
        trial.report(floor + 1 / epoch, epoch)
    (trial.directory / "weights").write_text(str(trial.number))
    return floor + 1 / 8


def limited(trials):
    options = {"max_epochs": 8, "limits": {"size": (None, 400)}, "prior": {"lr": 0.003}}
    tune(_loss, SPACE, n_trials=trials, run_dir="limited", **options, **OPTIONS)


def front(trials):
    def train(params, trial):
        return {"loss": _loss(params, trial), "width": params["width"]}

    direction = {"loss": "minimize", "width": "minimize"}
    tune(
        train, SPACE, n_trials=trials, direction=direction, max_epochs=8, run_dir="front", **OPTIONS
    )


def command(trials):
    assert main(f"images images --trials {trials} --out command --no-tracking".split()) == 0


def scratch(trials):
    trainer = ImageTrainer(load_images("images", 16), max_epochs=2)
    trainer.space["depth"], trainer.space["width"] = Int(1, 2), Choice([2, 4], ordered=True)
    trainer.defaults |= {"depth": 1, "width": 2}
    tune_classifier(trainer, "scratch", n_trials=trials, positive="sick", **OPTIONS)


def backbone():
    module = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Conv2d(4, 4, 3), nn.ReLU())
    module.load_state_dict(torch.load("backbone.pt", weights_only=True))
    return module


def transfer(trials):
    trainer = ImageTrainer(load_images("images", 16), backbone=backbone())
    tune_classifier(trainer, "transfer", n_trials=trials, **OPTIONS)


def probe_files():
    return sorted(Path("images").glob("*/[0-2].png"))


STUDIES = {"limited": limited, "front": front}
CLASSIFIERS = {"command": command, "scratch": scratch, "transfer": transfer}
CALLS = STUDIES | CLASSIFIERS
