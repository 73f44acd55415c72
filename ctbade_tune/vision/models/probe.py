"""A probe is a linear head on a frozen backbone's features at several depths."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.networks import Evidence, MemberNetwork, Resize
from ctbade_tune.vision.models.pretrained.staging import Stage

DEPTHS = 4
# A head's `pooling` names one of these, and it takes those before that one too.
POOLINGS = ("mean", "spread", "centre", "quadrants")


class Block(NamedTuple):
    """A block of feature columns is one pooling of the output of the first `end` stages."""

    end: int
    pooling: str
    width: int


def depth_end(backbone: Backbone, depth: int) -> int:
    """Return how many stages it takes to reach that depth, which is from 1 to `DEPTHS`."""
    return backbone.cut_within(1 + math.ceil((len(backbone.stages) - 1) * depth / DEPTHS))


def feature_stages(backbone: Backbone, count: int) -> nn.Sequential:
    """Return a copy of the backbone's first stages, in which tokens stay tokens to the end."""
    stages = nn.Sequential(*copy.deepcopy(list(backbone.stages)[:count]))
    if isinstance(stages[-1], Stage):
        stages[-1].keep_tokens()
    return stages


class PooledFeatures(nn.Module):
    """Pool a backbone's output at several depths. The shallower ones give the first columns.

    Saved models are rebuilt by this class, so a change to it needs a new model format.
    """

    def __init__(self, backbone: Backbone, size: int, depths: int) -> None:
        super().__init__()
        self._ends = sorted({depth_end(backbone, depth) for depth in range(1, depths + 1)})
        self.resize = Resize(size, backbone.size)
        self.stages = feature_stages(backbone, self._ends[-1])
        with torch.no_grad():
            maps = self.maps(torch.zeros(1, 3, size, size))
        self.blocks = [
            Block(end, pooling, pooled.shape[1])
            for end, output in zip(self._ends, maps, strict=True)
            for pooling, pooled in _pooled(output)
        ]

    def maps(self, images: Tensor) -> list[Tensor]:
        found, output = [], self.resize(images)
        for count, stage in enumerate(self.stages, 1):
            output = stage(output)
            if count in self._ends:
                found.append(output.clone())  # The next stage may work in place.
        return found

    def forward(self, images: Tensor) -> Tensor:
        return pool(self.maps(images))


class Probe(MemberNetwork):
    """This linear head on pooled features is fitted by least squares."""

    def __init__(self, features: PooledFeatures, classes: int) -> None:
        super().__init__()
        self.features = features
        self.head = nn.Linear(sum(block.width for block in features.blocks), classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.classify(self.features(images))

    def classify(self, features: Tensor) -> Tensor:
        """Return the outputs for pooled features, which may include further depths."""
        logits: Tensor = self.head(features[:, : self.head.in_features])
        return logits

    def evidence(self, images: Tensor) -> Evidence:
        return self.features.maps(images), lambda given: self.classify(pool(given))


def pool(maps: Sequence[Tensor]) -> Tensor:
    return torch.cat([pooled for output in maps for _, pooled in _pooled(output)], 1)


def cells_of(maps: Tensor) -> Tensor:
    """Return the maps, with tokens, which come one cell wide, laid out as the image's grid."""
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
        yield "mean", maps[:, :, 0, 0]  # This is the class token.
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
