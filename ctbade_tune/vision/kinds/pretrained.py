"""The kinds that use a backbone find it here, with the cost of its stages."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import torch
from torch.utils.flop_counter import FlopCounterMode

from ctbade_tune.core.parameters import Params
from ctbade_tune.terminal import printable
from ctbade_tune.vision.kinds.base import slice_words
from ctbade_tune.vision.kinds.descent import AN_ACTIVATION
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.cost import count_parameters
from ctbade_tune.vision.models.members import Backbones

_ATTENTION = 1.25  # Attention takes so much longer than a convolution with as much arithmetic.
_SMALL_MAPS = 1.8  # Work falls with this power of the resolution, and not with its square.

_counted: WeakKeyDictionary[Backbone, list[tuple[float, int]]] = WeakKeyDictionary()


def backbone_of(params: Params, backbones: Backbones) -> Backbone:
    """Return the backbone that the parameters name, cut for their resolution."""
    backbone = backbones[params["backbone"]]
    return backbone.at(params.get("resolution", backbone.size))


def backbone_words(params: Params) -> tuple[str, str]:
    """Return the backbone's name and what it sees, as words for `Kind.describe`."""
    resolution = f" at {params['resolution']} px" if "resolution" in params else ""
    return printable(params["backbone"]), resolution + slice_words(params)


def stage_costs(backbone: Backbone, side: int, count: int) -> tuple[list[float], int]:
    """Return the work of each of the first stages on one image, and their parameters in all."""
    if backbone not in _counted:
        _counted[backbone] = _count(backbone)
    stages = _counted[backbone][:count]
    scale = (side / backbone.size) ** (_SMALL_MAPS if side < backbone.size else 2)
    return [work * scale for work, _ in stages], sum(parameters for _, parameters in stages)


def _count(backbone: Backbone) -> list[tuple[float, int]]:
    output, stages = torch.zeros(1, backbone.size, backbone.size, 3).permute(0, 3, 1, 2), []
    slowness = _ATTENTION if backbone.stage_rate < 1 else 1.0
    for stage in backbone.stages:
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            output = stage(output)
        activations = output.numel() if isinstance(output, torch.Tensor) else 0
        work = counter.get_total_flops() / 2 * slowness + AN_ACTIVATION * activations
        stages.append((work, count_parameters(stage)))
    return stages
