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
from ctbade_tune.vision.models.slicing import Slicing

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

    def __init__(self, features: PooledFeatures, outputs: int, slicing: Slicing) -> None:
        super().__init__()
        self.features, self.slicing = features, slicing
        self._width = sum(block.width for block in features.blocks)
        self.head = nn.Linear(self._width * slicing.statistics, outputs)

    def forward(self, images: Tensor) -> Tensor:
        return self.classify(self.features(images))

    def classify(self, features: Tensor) -> Tensor:
        """Return the outputs for the images' pooled features, which may include further depths."""
        logits: Tensor = self.head(self.slicing.summarise(features[:, : self._width]))
        return logits

    def by_slice(self, features: Tensor) -> Tensor:
        """Return how far each slice moves its case's outputs, as (cases, slices, outputs)."""
        own = self.slicing.by_case(features[:, : self._width])[:, 0]
        own = own - own.mean(1, keepdim=True)
        is_greatest = own == own.amax(1, keepdim=True)
        parts = [own / self.slicing.slices, own * is_greatest / is_greatest.sum(1, keepdim=True)]
        return torch.einsum("nsfp,ofp->nso", torch.stack(parts, 3), self._of_the_first_axis)

    def evidence(self, images: Tensor) -> Evidence:
        weight = self._of_the_first_axis.sum(2)
        return self.features.maps(images), lambda maps: pool(maps)[:, : self._width] @ weight.T

    @property
    def _of_the_first_axis(self) -> Tensor:
        """These are the weights by output and feature, for the mean and any maximum of slices."""
        return self.head.weight.reshape(len(self.head.weight), self._width, -1)[:, :, :2]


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
