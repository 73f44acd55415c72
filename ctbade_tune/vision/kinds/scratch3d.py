"""This kind trains a small 3D CNN from random weights, on whole volumes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Ints, Params
from ctbade_tune.vision.data.stacks import stretch
from ctbade_tune.vision.kinds.base import Size, slice_words
from ctbade_tune.vision.kinds.descent import A_PIXEL, A_WEIGHT, AN_ACTIVATION, of_a_case
from ctbade_tune.vision.kinds.scratch import MUON, Scratch
from ctbade_tune.vision.models.members import Backbones
from ctbade_tune.vision.models.networks import Evidence, Network, Normalise, Shape
from ctbade_tune.vision.models.slicing import Slicing
from ctbade_tune.vision.training.context import TrainingContext
from ctbade_tune.vision.training.feeds import Feed, SliceFeed

_FIRST_KERNEL = 5  # The first convolution has a stride, at which a smaller one misses thin parts.
_THINNEST = 4  # An axis of no more voxels than this is not halved again.
_IN_DEPTH, _DOWN, _ACROSS = 2, 3, 4


class Scratch3D(Scratch):
    name = "scratch3d"
    needs_volumes = True

    def describe(self, params: Params) -> str:
        return f"a 3D network from scratch{slice_words(params)}"

    def network(self, params: Params, backbones: Backbones, shape: Shape) -> Network:
        """Build the CNN. Saved models are rebuilt by this, so a change needs a new model format."""
        side, slicing = self.resolution(params, backbones, shape), Slicing.of(params, shape.depth)
        stages: list[nn.Module] = [Normalise([0.5] * shape.channels, [0.25] * shape.channels)]
        for block in _blocks(params, shape.channels, slicing.slices, side):
            channels, width, kernel, stride, pooling, _ = block
            layers = [
                nn.Conv3d(channels, width, kernel, stride, kernel // 2, bias=False),
                *([nn.MaxPool3d(pooling, ceil_mode=True)] if max(pooling) > 1 else []),
            ]
            stages.append(nn.Sequential(*layers, nn.BatchNorm3d(width), nn.ReLU(inplace=True)))
        network = _VolumeNetwork(stages, width, shape.outputs, params)
        network.flips = [[_IN_DEPTH], [_DOWN], [_IN_DEPTH, _DOWN]] if params["rotation"] else []
        return network.taking(shape.size, side, slicing)

    def feed(self, context: TrainingContext, params: Params) -> Feed:
        return _VolumeFeed(cast(SliceFeed, super().feed(context, params)), params["rotation"])

    def size(self, context: TrainingContext, params: Params) -> Size:
        shape, count = context.shape, context.slicing(params).slices
        side, parameters, forward, update = self.resolution(params, {}, shape), 0, 0.0, 0.0
        for block in _blocks(params, shape.channels, count, side):
            weights = block.channels * block.width * block.kernel**3
            parameters += weights
            forward += block.voxels * (weights + AN_ACTIVATION * block.width) / count
            update += (A_WEIGHT + MUON * block.width) * weights
        views = (1 + params["mirror"]) * (4 if params["rotation"] else 1)
        step = 3 * forward + A_PIXEL * shape.channels * side**2 / 4
        return of_a_case(Size(parameters, forward * views, step, update), context, params)


_Triple = tuple[int, int, int]


class _Block(NamedTuple):
    channels: int
    width: int
    kernel: int
    stride: _Triple
    pooling: _Triple
    voxels: int  # Its convolution gives so many.


def _blocks(params: Params, channels: int, count: int, side: int) -> Iterator[_Block]:
    """Yield `depth` blocks that double the width, and halve the volume while it is thick enough."""
    sides: _Triple = count, side, side

    def halve(is_wanted: bool) -> _Triple:
        nonlocal sides
        steps = [2 if is_wanted and own > _THINNEST else 1 for own in sides]
        sides = cast(
            _Triple, tuple(-(-own // step) for own, step in zip(sides, steps, strict=True))
        )
        return cast(_Triple, tuple(steps))

    for block in range(params["depth"]):
        width, stride = params["width"] * 2 ** min(block, 3), halve(block == 0)
        voxels, kernel = math.prod(sides), 3 if block else _FIRST_KERNEL
        yield _Block(channels, width, kernel, stride, halve(block < params["depth"] - 1), voxels)
        channels = width


class _VolumeNetwork(Network):
    """This takes slices as the other networks do, and stacks them again after its first stage.

    When it predicts, it also averages over the `flips` that it was trained on.
    """

    flips: list[list[int]]

    def features(self, inputs: Tensor, start: int) -> Tensor:
        first, *blocks = self.stages
        slices = first(self.resize(inputs))
        volumes = slices.reshape(-1, self.slicing.slices, *slices.shape[1:]).transpose(1, 2)
        views = []
        for axes in [[], *([] if self.training else self.flips)]:
            maps = volumes.flip(axes) if axes else volumes
            # On a CPU, bfloat16 gives wrong gradients for volumes that are thinner than a kernel.
            # So small a network gains little from it elsewhere.
            with (
                torch.autocast(maps.device.type, enabled=False) if self.training else nullcontext()
            ):
                for block in blocks:
                    maps = block(maps)
            views.append((maps.flip(axes) if axes else maps).mean((_DOWN, _ACROSS)))
        return torch.stack(views).mean(0)

    def forward(self, inputs: Tensor, start: int = 0) -> Tensor:
        outputs: Tensor = self.head(self.features(inputs, start).mean(_IN_DEPTH))
        return outputs

    def by_slice(self, inputs: Tensor, start: int = 0) -> Tensor:
        layers: Tensor = self.head(self.features(inputs, start).transpose(1, 2))
        layers = (layers - layers.mean(1, keepdim=True)) / self.slicing.slices
        return layers[:, stretch(layers.shape[1], self.slicing.slices).tolist()]

    def evidence(self, images: Tensor) -> Evidence:
        return [], lambda maps: maps[0]  # It has no maps of a lone slice.


class _VolumeFeed:
    """Feed slices that are augmented alike within each volume."""

    start = 0

    def __init__(self, slices: SliceFeed, rotation: bool) -> None:
        self._slices, self._rotation = slices, rotation
        self.plain, self.evict = slices.plain, slices.evict

    def augmented(self, rows: Ints) -> Tensor:
        slices = self._slices.shifted(rows)
        volumes = slices.reshape(len(rows), -1, *slices.shape[1:])
        if self._rotation:
            volumes = torch.stack([_turned(volume) for volume in volumes])
        # As the channels of one image, a volume's slices all get the same changes.
        return self._slices.pixels.changed(volumes.flatten(1, 2)).reshape(slices.shape)


def _turned(volume: Tensor) -> Tensor:
    """Return the (D, C, H, W) volume reversed by chance, and a cube along any of its axes."""
    axis = (0, 2, 3)[int(torch.randint(3, ()))] if len(volume) == volume.shape[2] else 0
    volume = volume.transpose(0, axis)
    return volume.flip(0) if torch.rand(()) < 0.5 else volume
