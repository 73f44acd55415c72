"""A classifier network as a row of stages and a head, and the stages of the scratch CNN."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

_STRIDED_FROM = 48  # pixels; larger inputs are halved by the first convolution


class Normalise(nn.Module):
    """The first stage, so that a saved network carries its own preprocessing."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(mean).view(1, -1, 1, 1))
        self.register_buffer("std", torch.tensor(std).view(1, -1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        """Broadcasting also repeats a grey channel for a network that wants three."""
        return (images - self.mean) / self.std


class Recolour(Normalise):
    """For a network whose colours come in another order, or that has one channel."""

    order: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float], order: Sequence[int]) -> None:
        super().__init__(mean, std)
        self.register_buffer("order", torch.tensor(order))

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[1] == 3:
            images = images[:, self.order] if len(self.order) == 3 else images.mean(1, keepdim=True)
        return super().forward(images)


class Resize(nn.Module):
    """Bicubic and antialiased, as two matrix products, which every device and ONNX can run."""

    matrix: Tensor

    def __init__(self, size: int, resolution: int) -> None:
        super().__init__()
        unit = torch.eye(size)[None, None]
        matrix = functional.interpolate(unit, (size, resolution), mode="bicubic", antialias=True)
        self.register_buffer("matrix", matrix[0, 0], persistent=False)
        self._is_needed = size != resolution

    def forward(self, images: Tensor) -> Tensor:
        if not self._is_needed:
            return images
        return (self.matrix.T @ (images @ self.matrix)).clamp(0, 1)


def pooled(features: Tensor) -> Tensor:
    return features.mean(dim=(2, 3)) if features.ndim == 4 else features.flatten(1)


def uses_flip_tta(params: Mapping[str, Any]) -> bool:
    return bool(params.get("both_ways") and params["mirror"])


class Network(nn.Module):
    """If `flip_tta`, whoever scores with it takes the mean over an image and its mirror image."""

    def __init__(
        self, stages: Sequence[nn.Module], width: int, classes: int, params: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.flip_tta = uses_flip_tta(params)
        self.stage_rate = 1.0  # of the head's learning rate
        self.stages = nn.Sequential(*stages)
        self.head = nn.Sequential(nn.Dropout(params["dropout"]), nn.Linear(width, classes))

    def forward(self, inputs: Tensor, start: int = 0) -> Tensor:
        """`inputs` are images, or the output of the first `start` stages."""
        for stage in list(self.stages)[start:]:
            inputs = stage(inputs)
        logits: Tensor = self.head(pooled(inputs))
        return logits


def shared_stages(networks: Sequence[Network]) -> int:
    """How many of the first stages have the same weights in all these copies of one backbone."""
    count = 0
    for stages in zip(*(network.stages for network in networks), strict=False):
        weights = zip(*(stage.state_dict().values() for stage in stages), strict=True)
        if not all(torch.equal(first, other) for first, *others in weights for other in others):
            break
        count += 1
    return count


class ScratchBlock(NamedTuple):
    channels: int
    width: int
    kernel: int
    stride: int
    side: int  # of its convolution's output


def scratch_blocks(params: Mapping[str, Any], channels: int, size: int) -> Iterator[ScratchBlock]:
    """`depth` blocks that each halve the picture and double the width, then one that does not.

    Saved models are rebuilt from these: a change to them needs a new model format.
    """
    side = size
    for block in range(params["depth"] + 1):
        width = params["width"] * 2 ** min(block, 3)
        kernel = params["kernel"] if block < 2 else 3  # later, wide ones cost much and help little
        stride = 2 if block == 0 and size >= _STRIDED_FROM else 1
        yield ScratchBlock(channels, width, kernel, stride, side := -(-side // stride))
        channels, side = width, -(-side // 2)


def scratch_network(params: Mapping[str, Any], channels: int, size: int, classes: int) -> Network:
    stages: list[nn.Module] = [Normalise([0.5] * channels, [0.25] * channels)]
    for at, (inputs, width, kernel, stride, _) in enumerate(scratch_blocks(params, channels, size)):
        layers: list[nn.Module] = [
            nn.Conv2d(inputs, width, kernel, stride, kernel // 2, bias=False)
        ]
        if at < params["depth"]:
            # Pooling first quarters the work of the rest. Rounding up lets any depth fit any size.
            layers.append(nn.MaxPool2d(2, ceil_mode=True))
        stages.append(nn.Sequential(*layers, nn.BatchNorm2d(width), nn.ReLU(inplace=True)))
    return Network(stages, width, classes, params)
