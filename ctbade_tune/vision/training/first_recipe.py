"""Training from scratch as the first release did, for its studies and its programs."""

from __future__ import annotations

from ctbade_tune.parameters import Choice, Float, Int, Parameter, Params
from ctbade_tune.vision.training.recipes import FromScratch

SPACE: dict[str, Parameter] = {
    "depth": Int(3, 5),
    "width": Choice([8, 12, 16, 24], ordered=True),
    "optimizer": Choice(["adamw", "sgd"]),
    "lr": Float(3e-4, 3e-2, log=True),
    "augmentation": Float(0.0, 1.0),
    "weight_decay": Float(1e-3, 0.5, log=True),
}
_DEFAULTS = {"depth": 4, "optimizer": "adamw", "augmentation": 0.5}
ADDED = "mixup", "erasing", "shading", "both_ways"


def defaults_of(defaults: Params, trained: Params) -> Params:
    """A value that the study has `trained` with was the user's, even if it is today's default."""
    ours = [
        name
        for name, value in defaults.items()
        if FromScratch.defaults.get(name) == value != trained.get(name)
    ]
    return {
        name: _DEFAULTS.get(name, value) if name in ours else value
        for name, value in defaults.items()
        if not (name in ours and name in ADDED)
    }
