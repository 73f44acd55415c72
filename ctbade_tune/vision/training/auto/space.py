"""The space over all kinds of model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ctbade_tune.core.parameters import Choice, Float, Int, Parameter, Params
from ctbade_tune.vision.models.blend import FINETUNE, HEAD, KINDS, SCRATCH
from ctbade_tune.vision.models.probe import DEPTHS, POOLINGS

AUTO = "auto"
BACKBONES = ("timm/resnet18.a1_in1k", "facebook/dinov2-small")
USUAL_SIZE = 224  # of the backbones as they are built, and at most of images given as a path

# Multiples of 14, the patch of many transformers.
_RESOLUTIONS = (56, 84, 112, 168, 224, 336, 448)
_ALWAYS_UP_TO = 112  # pretrained networks see small images better when they are enlarged
_TRAINED = (FINETUNE, SCRATCH)

_RANGES: dict[str, Parameter] = {
    "depths": Int(2, DEPTHS),
    "pooling": Choice(POOLINGS, ordered=True),
    "ridge": Float(3e-3, 30.0, log=True),
    "frozen": Float(0.0, 0.7, step=0.1),
    "dropped": Choice([0.0, 0.22, 0.45], ordered=True),
    "depth": Int(2, 5),
    "width": Choice([2, 4, 8, 16, 24, 32, 48, 64], ordered=True),
    "steps": Int(20, 50_000, log=True),
    "lr": Float(2e-4, 1.5e-2, log=True),
    "weight_decay": Float(1e-3, 0.5, log=True),
    "augmentation": Float(0.0, 1.0),
    "mirror": Choice([False, True]),
}
# Each default, and the kinds that use it.
_DEFAULTS: dict[str, tuple[Any, Sequence[str]]] = {
    "depths": (DEPTHS - 1, [HEAD]),
    "pooling": ("quadrants", [HEAD]),
    "ridge": (0.3, [HEAD]),
    "frozen": (0.3, [FINETUNE]),
    "dropped": (0.22, [FINETUNE]),
    "depth": (3, [SCRATCH]),
    "width": (16, [SCRATCH]),
    "kernel": (3, [SCRATCH]),
    "steps": (300, _TRAINED),
    "lr": (3e-3, _TRAINED),
    "weight_decay": (0.01, _TRAINED),
    "augmentation": (0.35, _TRAINED),
    "mirror": (True, _TRAINED),
    "batch_size": (32, _TRAINED),
    "dropout": (0.2, _TRAINED),
    "label_smoothing": (0.0, _TRAINED),
    "shading": (True, _TRAINED),
    "both_ways": (True, _TRAINED),
}
_OPTIMIZERS = {FINETUNE: "adamw", SCRATCH: "muon"}


def resolutions(size: int) -> list[int]:
    return [each for each in _RESOLUTIONS if each <= max(size, _ALWAYS_UP_TO)]


def space_of(backbones: Sequence[str], size: int) -> dict[str, Parameter]:
    kinds = KINDS if backbones else (SCRATCH,)
    space: dict[str, Parameter] = {"kind": Choice(kinds)}
    if backbones:
        space["backbone"] = Choice(backbones, when={"kind": [HEAD, FINETUNE]})
    space["resolution"] = Choice(resolutions(size), ordered=True)
    for name, parameter in _RANGES.items():
        if users := [kind for kind in _DEFAULTS[name][1] if kind in kinds]:
            space[name] = replace(parameter, when={"kind": users})
    return space


def defaults_of(backbones: Sequence[str]) -> Params:
    start = {"kind": HEAD, "backbone": backbones[0]} if backbones else {"kind": SCRATCH}
    return {**start, "resolution": _ALWAYS_UP_TO} | {n: v for n, (v, _) in _DEFAULTS.items()}


def used_by_its_kind(params: Mapping[str, Any]) -> Params:
    """Without the other kinds' parameters."""
    kind = params["kind"]
    used = {n: v for n, v in params.items() if n not in _DEFAULTS or kind in _DEFAULTS[n][1]}
    if kind == SCRATCH:
        used.pop("backbone", None)
    return used | ({"optimizer": _OPTIMIZERS[kind]} if kind in _OPTIMIZERS else {})


def family(params: Mapping[str, Any]) -> tuple[str, str]:
    """Trials of one family make much the same mistakes, and run at much the same speed."""
    return params["kind"], "" if params["kind"] == SCRATCH else params["backbone"]
