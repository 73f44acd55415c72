"""One recipe for the whole CNN benchmark, so that it compares searches and nothing else."""

from __future__ import annotations

from typing import Any

from ctbade_tune.vision import ImageSet, ImageTrainer
from ctbade_tune.vision.compat.first_recipe import SCANS, SCRATCH


def first_releases_trainer(data: ImageSet, **options: Any) -> ImageTrainer:
    trainer = ImageTrainer(data, mixed_precision=False, **options)
    if "backbone" not in options or options.get("transfer") == "scans":
        first = SCANS if "backbone" in options else SCRATCH
        trainer.defaults = first.defaults_of(trainer.defaults, {})
        space = trainer.space | dict(first.space)
        trainer.space = {name: each for name, each in space.items() if name in trainer.defaults}
    return trainer
