"""Training from scratch as the first release did, for its studies and its programs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from ctbade_tune.parameters import Choice, Float, Int, Parameter, Params
from ctbade_tune.vision.training.recipes import FromScratch

_SPACE: dict[str, Parameter] = {
    "depth": Int(3, 5),
    "width": Choice([8, 12, 16, 24], ordered=True),
    "optimizer": Choice(["adamw", "sgd"]),
    "lr": Float(3e-4, 3e-2, log=True),
    "augmentation": Float(0.0, 1.0),
    "weight_decay": Float(1e-3, 0.5, log=True),
}
_DEFAULTS = {"depth": 4, "optimizer": "adamw", "augmentation": 0.5}
_ADDED = "mixup", "erasing", "shading", "both_ways"


def space_as_stored(
    space: Mapping[str, Parameter], stored: Mapping[str, Parameter], first: bool
) -> dict[str, Parameter]:
    """Those ranges that are still ours, and not the user's, go back to what the study has."""
    ours = [name for name, each in space.items() if each is FromScratch.space.get(name)]
    earlier = {
        name: old for name, old in _SPACE.items() if name in ours and stored.get(name) == old
    }
    gone = [name for name in ours if first and name in _ADDED]
    return {name: earlier.get(name, each) for name, each in space.items() if name not in gone}


def space_that_holds(space: Mapping[str, Parameter], given: Iterable[Any]) -> dict[str, Parameter]:
    """A range of ours that has narrowed goes back, if a `given` configuration needs that."""
    result = dict(space)
    for params in (each for each in given if isinstance(each, Mapping)):
        for name in params.keys() & _SPACE.keys() & space.keys():
            ours, old, value = FromScratch.space[name], _SPACE[name], params[name]
            if space[name] is ours and _holds(old, value) and not _holds(ours, value):
                result[name] = old
    return result


def _holds(parameter: Parameter, value: Any) -> bool:
    try:
        parameter.encode(value)
    except ValueError:
        return False
    return True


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
        if not (name in ours and name in _ADDED)
    }
