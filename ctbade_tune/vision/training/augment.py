"""Augmentation of a whole batch in one resampling, on the training device."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional


def augment(batch: Tensor, strength: float, mirror: bool) -> Tensor:
    """At strength 1: up to 20 degrees, 20 % zoom, 10 % shift, and changes of exposure.

    torchvision's transforms draw one setting for a whole batch, or else cost a call an image.
    """
    count = len(batch)
    if mirror:
        flipped = torch.rand(count, 1, 1, 1).to(batch.device) < 0.5
        batch = torch.where(flipped, batch.flip(3), batch)
    if strength <= 0:
        return batch
    turn, zoom, right, down, contrast, light = (torch.rand(6, count) * 2 - 1) * strength
    turn, zoom = turn * math.radians(20), 1 + 0.2 * zoom
    cos, sin = zoom * turn.cos(), zoom * turn.sin()
    moved = _resample(batch, [cos, -sin, 0.2 * right, sin, cos, 0.2 * down])
    return _expose(moved, 0.3 * contrast, 0.1 * light)


def crop_and_shade(batch: Tensor) -> Tensor:
    """A turned window on at least half of each image, with another gamma and exposure."""
    area, aspect, turn, right, down, gamma, contrast, light = torch.rand(8, len(batch)) * 2 - 1
    area, aspect = 0.75 + 0.25 * area, (0.25 * aspect).exp()
    width, height = (area * aspect).sqrt().clamp(max=1), (area / aspect).sqrt().clamp(max=1)
    cos, sin = (0.2 * turn).cos(), (0.2 * turn).sin()
    across = [width * cos, -height * sin, (1 - width) * right]
    window = _resample(batch, [*across, width * sin, height * cos, (1 - height) * down])
    shaded = window.pow_(_for_each_image((0.4 * gamma).exp(), batch))
    return _expose(shaded, 0.25 * contrast, 0.1 * light).clamp_(0, 1)


def _resample(batch: Tensor, entries: list[Tensor]) -> Tensor:
    """`entries` are the six numbers of each image's affine map, row by row."""
    matrices = torch.stack(entries, 1).view(-1, 2, 3).to(batch.device)
    grid = functional.affine_grid(matrices, list(batch.shape), align_corners=False)
    return functional.grid_sample(batch, grid, align_corners=False)


def _expose(batch: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
    gain, offset = _for_each_image(gain, batch), _for_each_image(offset, batch)
    return batch.mul_(1 + gain).add_(offset - gain / 2)


def _for_each_image(values: Tensor, batch: Tensor) -> Tensor:
    return values.view(-1, 1, 1, 1).to(batch.device)
