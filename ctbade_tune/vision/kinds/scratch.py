"""This kind trains a small CNN from random weights.

Residual blocks and weight averaging gained nothing on validation images. Normalising each image
helped one set, and harmed three.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from torch import nn

from ctbade_tune.core.parameters import Choice, Int, Params
from ctbade_tune.vision.kinds import descent
from ctbade_tune.vision.kinds.base import Size, slice_words
from ctbade_tune.vision.kinds.descent import (
    A_PIXEL,
    A_WEIGHT,
    AN_ACTIVATION,
    GradientDescent,
    of_a_case,
)
from ctbade_tune.vision.models.members import Backbones
from ctbade_tune.vision.models.networks import Network, Normalise, Shape
from ctbade_tune.vision.models.slicing import Slicing
from ctbade_tune.vision.training.context import TrainingContext

_STRIDED_FROM = 48  # The first convolution halves inputs of this many pixels a side, or more.
MUON = 9  # Orthogonalising a layer's update takes this, times its weights and its width.


class Scratch(GradientDescent):
    name = "scratch"
    ranges = {
        "depth": Int(2, 5),
        "width": Choice([2, 4, 8, 16, 24, 32, 48, 64], ordered=True),
        **descent.RANGES,
    }
    defaults = {"depth": 3, "width": 16, "kernel": 3, **descent.DEFAULTS}
    implied = {"optimizer": "muon"}
    checks = {**descent.CHECKS, **dict.fromkeys(("depth", "width", "kernel"), descent.check_count)}
    architecture = "depth", "width", "kernel", "mirror", "both_ways"
    shrinkable = "depth", "width"
    time_share, most_epochs, enough_steps = 0.2, 60, 400

    def describe(self, params: Params) -> str:
        return f"from scratch{slice_words(params)}"

    def resolution(self, params: Params, backbones: Backbones, shape: Shape) -> int:
        return int(min(params.get("resolution", shape.size), shape.size))

    def network(self, params: Params, backbones: Backbones, shape: Shape) -> Network:
        side = self.resolution(params, backbones, shape)
        network = scratch_network(params, shape.channels, side, shape.outputs)
        return network.taking(shape.size, side, Slicing.of(params, shape.depth))

    def size(self, context: TrainingContext, params: Params) -> Size:
        shape = context.shape
        side, parameters, forward, update = self.resolution(params, {}, shape), 0, 0.0, 0.0
        for block in _blocks(params, shape.channels, side):
            weights = block.channels * block.width * block.kernel**2
            parameters += weights
            forward += block.side**2 * (weights + AN_ACTIVATION * block.width)
            update += (A_WEIGHT + MUON * block.width) * weights
        step = 3 * forward + A_PIXEL * shape.channels * side**2
        size = Size(parameters, forward * (1 + params["mirror"]), step, update)
        return of_a_case(size, context, params)


class _Block(NamedTuple):
    channels: int
    width: int
    kernel: int
    stride: int
    side: int  # This is the size of its convolution's output.


def _blocks(params: Params, channels: int, size: int) -> Iterator[_Block]:
    """Yield `depth` blocks that halve the picture and double the width, then one that does not."""
    side = size
    for block in range(params["depth"] + 1):
        width = params["width"] * 2 ** min(block, 3)
        kernel = params["kernel"] if block < 2 else 3  # Later, large ones cost more than they help.
        stride = 2 if block == 0 and size >= _STRIDED_FROM else 1
        yield _Block(channels, width, kernel, stride, side := -(-side // stride))
        channels, side = width, -(-side // 2)


def scratch_network(params: Params, channels: int, size: int, outputs: int) -> Network:
    """Build the CNN. Saved models are rebuilt by this, so a change needs a new model format."""
    stages: list[nn.Module] = [Normalise([0.5] * channels, [0.25] * channels)]
    for at, (inputs, width, kernel, stride, _) in enumerate(_blocks(params, channels, size)):
        layers: list[nn.Module] = [
            nn.Conv2d(inputs, width, kernel, stride, kernel // 2, bias=False)
        ]
        if at < params["depth"]:
            # Pooling first quarters the work of the rest. Rounding up lets any depth fit any size.
            layers.append(nn.MaxPool2d(2, ceil_mode=True))
        stages.append(nn.Sequential(*layers, nn.BatchNorm2d(width), nn.ReLU(inplace=True)))
    return Network(stages, width, outputs, params)
