"""This module keeps the first release's recipes, for its studies and its programs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ctbade_tune.core.parameters import Choice, Float, Int, Parameter, Params
from ctbade_tune.vision import recipes


class FirstRecipe(NamedTuple):
    """These ranges and defaults differed from those of `today`, and the recipe lacked some."""

    today: recipes.Recipe
    space: Mapping[str, Parameter]
    defaults: Params
    lacks: tuple[str, ...]

    def defaults_of(self, defaults: Params, trained: Mapping[str, Any]) -> Params:
        """Return the defaults with our own values as they were then.

        A value that the study `trained` with was the user's, even if it is today's default.
        """
        ours = [
            name
            for name, value in defaults.items()
            if self.today.defaults.get(name) == value != trained.get(name)
        ]
        return {
            name: self.defaults.get(name, value) if name in ours else value
            for name, value in defaults.items()
            if not (name in ours and name in self.lacks)
        }


SCRATCH = FirstRecipe(
    recipes.FROM_SCRATCH,
    {
        "depth": Int(3, 5),
        "width": Choice([8, 12, 16, 24], ordered=True),
        "optimizer": Choice(["adamw", "sgd"]),
        "lr": Float(3e-4, 3e-2, log=True),
        "augmentation": Float(0.0, 1.0),
        "weight_decay": Float(1e-3, 0.5, log=True),
    },
    {"depth": 4, "optimizer": "adamw", "augmentation": 0.5},
    ("mixup", "erasing", "shading", "both_ways"),
)
SCANS = FirstRecipe(
    recipes.SCANS,
    {"lr": Float(5e-4, 8e-3, log=True), "augmentation": Float(0.5, 1.0)},
    {"frozen": 0.55, "lr": 2e-3, "augmentation": 0.9},
    ("both_ways",),
)
CHANGED = SCRATCH, SCANS
