"""Augmentation of a whole batch in one resampling, on the training device."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctbade_tune.vision.imageset import Pixels


def to_tensor(images: Pixels, device: torch.device) -> Tensor:
    """(N, H, W, C) bytes as (N, C, H, W) floats in [0, 1], still channels-last in memory."""
    return torch.from_numpy(np.array(images)).to(device).permute(0, 3, 1, 2).float().div_(255)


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
    matrices = torch.stack([cos, -sin, 0.2 * right, sin, cos, 0.2 * down], 1).view(count, 2, 3)
    grid = functional.affine_grid(matrices.to(batch.device), list(batch.shape), align_corners=False)
    moved = functional.grid_sample(batch, grid, align_corners=False)
    gain, offset = (
        each.view(-1, 1, 1, 1).to(batch.device) for each in (0.3 * contrast, 0.1 * light)
    )
    return moved.mul_(1 + gain).add_(offset - gain / 2)
