"""A linear head on a frozen backbone's features at several depths."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.networks import Resize
from ctbade_tune.vision.models.pretrained.staging import Stage

DEPTHS = 4
POOLINGS = ("mean", "spread", "centre", "quadrants")  # a head takes these up to one of them


class Block(NamedTuple):
    """Neighbouring columns of the features."""

    depth: int  # from 1 to DEPTHS
    pooling: str
    width: int


def depth_end(backbone: Backbone, depth: int) -> int:
    """How many stages reach that depth."""
    return backbone.cut_within(1 + math.ceil((len(backbone.stages) - 1) * depth / DEPTHS))


class PooledFeatures(nn.Module):
    """By depth, so that those of fewer depths are the first columns.

    Saved models are rebuilt by this class: a change to it needs a new model format.
    """

    def __init__(self, backbone: Backbone, size: int, depths: int) -> None:
        super().__init__()
        ends = (depth_end(backbone, depth) for depth in range(1, depths + 1))
        self._depths: dict[int, int] = {}
        for depth, end in enumerate(ends, 1):
            self._depths.setdefault(end, depth)
        stages = copy.deepcopy(backbone.stages[: max(self._depths)])
        if isinstance(stages[-1], Stage):
            stages[-1].keep_tokens()
        self.resize, self.stages = Resize(size, backbone.size), stages
        with torch.no_grad():
            maps = self.maps(torch.zeros(1, 3, size, size))
        self.blocks = [
            Block(depth, pooling, pooled.shape[1])
            for depth, each in zip(self._depths.values(), maps, strict=True)
            for pooling, pooled in _pooled(each)
        ]

    def maps(self, images: Tensor) -> list[Tensor]:
        found, output = [], self.resize(images)
        for count, stage in enumerate(self.stages, 1):
            output = stage(output)
            if count in self._depths:
                found.append(output.clone())  # the next stage may work in place
        return found

    def forward(self, images: Tensor) -> Tensor:
        return pool(self.maps(images))


class Probe(nn.Module):
    def __init__(self, features: PooledFeatures, classes: int) -> None:
        super().__init__()
        self.features = features
        self.head = nn.Linear(sum(block.width for block in features.blocks), classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.classify(self.features(images))

    def classify(self, features: Tensor) -> Tensor:
        """They may be of more depths than its own."""
        logits: Tensor = self.head(features[:, : self.head.in_features])
        return logits


def pool(maps: Sequence[Tensor]) -> Tensor:
    return torch.cat([pooled for each in maps for _, pooled in _pooled(each)], 1)


def cells_of(maps: Tensor) -> Tensor:
    """Tokens, which come as a map one cell wide, are laid out as the image's grid."""
    if maps.shape[3] > 1:
        return maps
    side = math.isqrt(maps.shape[2])
    return torch.unflatten(maps[:, :, -(side**2) :, 0], 2, (side, side))


def _pooled(maps: Tensor) -> Iterator[tuple[str, Tensor]]:
    if maps.ndim != 4:
        yield "mean", maps.flatten(1)
        return
    cells = cells_of(maps)
    side, mean = cells.shape[2], cells.mean((2, 3), keepdim=True)
    yield "mean", mean.flatten(1)
    if maps.shape[3] == 1 and maps.shape[2] > side**2:
        yield "mean", maps[:, :, 0, 0]  # the class token
    if side > 1:
        yield "spread", ((cells - mean).square().mean((2, 3)) + 1e-8).sqrt()
        halves = slice((side + 1) // 2), slice(side // 2, None)
        quadrants = [
            cells[:, :, rows, columns].mean((2, 3)) for rows in halves for columns in halves
        ]
        yield "quadrants", torch.cat(quadrants, 1)
    if side > 2:
        middle = slice(margin := max(side // 4, 1), side - margin)
        yield "centre", cells[:, :, middle, middle].mean((2, 3))
