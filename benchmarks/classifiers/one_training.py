"""One trial on covid-xray, by the public API alone, so that any release can run it."""

from __future__ import annotations

import sys
from pathlib import Path

from benchmarks.classifiers.sets import source_of
from ctbade_tune import Choice, tune
from ctbade_tune.vision import ImageTrainer

RESNET, DINOV2 = "timm/resnet18.a1_in1k", "facebook/dinov2-small"
# Each has the trainer's keywords, and the trial's parameters.
TRAININGS = {
    "from scratch": ({"max_epochs": 20}, {"lr": 3e-3}),
    "one backbone": ({"backbone": RESNET}, {"frozen": 0.83}),
    "auto: a head": ({"backbone": "auto"}, {"kind": "head", "backbone": DINOV2}),
    "auto: fine-tuning": ({"backbone": "auto"}, {"kind": "finetune", "steps": 60}),
    "auto: from scratch": ({"backbone": "auto"}, {"kind": "scratch", "steps": 400}),
}

if __name__ == "__main__":
    keywords, params = TRAININGS[sys.argv[1]]
    trainer = ImageTrainer(source_of("covid-xray"), **keywords)
    space = {name: Choice([value]) for name, value in params.items()}
    result = tune(trainer, space, n_trials=1, seed=0, run_dir="run", tracking=False)
    Path("seconds.txt").write_text(str(result.best_trial.duration))
