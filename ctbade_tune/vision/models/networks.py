"""A network is a row of stages and a linear head. The first stages preprocess the images."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctbade_tune.vision.models.slicing import Slicing

_FEWEST_CELLS = 16  # A Grad-CAM map of fewer cells, or tokens, shows nothing.

# These are a network's feature maps, and the function that takes them on to its outputs.
Evidence = tuple[list[Tensor], Callable[[list[Tensor]], Tensor]]


class Shape(NamedTuple):
    """A network takes images of `size` pixels a side, and gives so many `outputs`.

    With a `depth` it takes stacks of so many images.
    """

    size: int
    channels: int
    outputs: int
    depth: int = 0

    @property
    def of_a_case(self) -> tuple[int, ...]:
        """One case's bytes have this shape."""
        return *([self.depth] if self.depth else []), self.size, self.size, self.channels


class Normalise(nn.Module):
    """Standardise the pixels. As the first stage, it is saved with the network's weights."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(mean).view(1, -1, 1, 1))
        self.register_buffer("std", torch.tensor(std).view(1, -1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        """Return the standardised images. A grey channel is repeated if the network wants three."""
        return (images - self.mean) / self.std


class Recolour(Normalise):
    """Standardise the pixels for a network that has another order of colours, or one channel."""

    order: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float], order: Sequence[int]) -> None:
        super().__init__(mean, std)
        self.register_buffer("order", torch.tensor(order))

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[1] == 3:
            images = images[:, self.order] if len(self.order) == 3 else images.mean(1, keepdim=True)
        return super().forward(images)


class Resize(nn.Module):
    """Resize images by antialiased bicubic interpolation, unless they have the resolution already.

    It is done as two matrix products, which every device and ONNX can run.
    """

    matrix: Tensor

    def __init__(self, size: int, resolution: int) -> None:
        super().__init__()
        unit = torch.eye(size)[None, None]
        matrix = functional.interpolate(unit, (size, resolution), mode="bicubic", antialias=True)
        self.register_buffer("matrix", matrix[0, 0], persistent=False)
        self._resolution = resolution

    def forward(self, images: Tensor) -> Tensor:
        if images.shape[3] == self._resolution:
            return images
        return (self.matrix.T @ (images @ self.matrix)).clamp(0, 1)


def pooled(features: Tensor) -> Tensor:
    return features.mean(dim=(2, 3)) if features.ndim == 4 else features.flatten(1)


def uses_flip_tta(params: Mapping[str, Any]) -> bool:
    return bool(params.get("both_ways") and params["mirror"])


class MemberNetwork(nn.Module):
    """A member's network maps (N, C, H, W) images in [0, 1] to outputs.

    If `flip_tta` is set, whoever predicts with it averages an image and its mirror image. Where
    cases are stacks, the images are those of its `slicing`, and the outputs are by case.
    """

    flip_tta = False
    slicing = Slicing()

    def evidence(self, images: Tensor) -> Evidence:
        """Return the feature maps for Grad-CAM, and the function to each image's outputs."""
        raise NotImplementedError


class Network(MemberNetwork):
    """This network has stages, average pooling and a linear head, and learns by gradients."""

    def __init__(
        self, stages: Sequence[nn.Module], width: int, classes: int, params: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.flip_tta = uses_flip_tta(params)
        self.stage_rate = 1.0  # The stages learn at this multiple of the head's rate.
        self.resize: nn.Module = nn.Identity()
        self.stages = nn.Sequential(*stages)
        self.head = nn.Sequential(nn.Dropout(params["dropout"]), nn.Linear(width, classes))

    def taking(self, size: int, resolution: int, slicing: Slicing) -> Self:
        """Let the network take images of that `size`, which it resizes to its `resolution`."""
        self.resize, self.slicing = Resize(size, resolution), slicing
        return self

    def forward(self, inputs: Tensor, start: int = 0) -> Tensor:
        """Return the outputs for images, or for the output of the first `start` stages."""
        return self.slicing.soft_maximum(self._of_each_image(inputs, start))

    def by_slice(self, inputs: Tensor, start: int = 0) -> Tensor:
        """Return how far each slice moves its case's outputs, as (cases, slices, outputs)."""
        outputs = self.slicing.by_case(self._of_each_image(inputs, start))[:, 0]
        shares = (outputs.softmax(1) + 1 / self.slicing.slices) / 2
        return shares * (outputs - outputs.mean(1, keepdim=True))

    def features(self, inputs: Tensor, start: int) -> Tensor:
        if start == 0:
            inputs = self.resize(inputs)
        for stage in list(self.stages)[start:]:
            inputs = stage(inputs)
        return inputs

    def _of_each_image(self, inputs: Tensor, start: int) -> Tensor:
        logits: Tensor = self.head(pooled(self.features(inputs, start)))
        return logits

    def evidence(self, images: Tensor) -> Evidence:
        maps, cut, output = [], 0, self.resize(images)
        for depth, stage in enumerate(self.stages, 1):
            output = stage(output)
            if depth > 1 and output.ndim == 4 and output.shape[2:].numel() >= _FEWEST_CELLS:
                maps, cut = [output.clone()], depth
        return maps, lambda given: self._of_each_image(given[0], cut)


def shared_stages(networks: Sequence[Network]) -> int:
    """Return how many of the first stages have the same weights in all of these networks."""
    count = 0
    for stages in zip(*(network.stages for network in networks), strict=False):
        weights = zip(*(stage.state_dict().values() for stage in stages), strict=True)
        if not all(torch.equal(first, other) for first, *others in weights for other in others):
            break
        count += 1
    return count
