"""Augmentation changes a whole batch in one resampling, on the training device.

The random numbers come from the host, so a seed gives the same changes on every device.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from ctbade_tune.vision.models.device import Device


def mirror_some(batch: Tensor, device: Device) -> Tensor:
    return torch.where(_for_each_image(torch.rand(len(batch)) < 0.5, device), batch.flip(3), batch)


def turn_some(batch: Tensor, device: Device) -> Tensor:
    """Flip each image upside down, and transpose it, by chance. With a mirror that is any turn."""
    flips, swaps = (_for_each_image(own, device) for own in torch.rand(2, len(batch)) < 0.5)
    batch = torch.where(flips, batch.flip(2), batch)
    return torch.where(swaps, batch.transpose(2, 3), batch)


def augment(batch: Tensor, device: Device, strength: float, shading: bool = False) -> Tensor:
    """Turn, zoom, shift and expose each image: at strength 1, by up to 20 degrees, 20 % and 10 %.

    With `shading` the gamma changes too, and the edge's greys fill what comes into view.
    torchvision's transforms draw one setting for a whole batch, or else cost a call an image.
    """
    if strength <= 0:
        return batch
    turn, zoom, right, down, contrast, light = (torch.rand(6, len(batch)) * 2 - 1) * strength
    turn, zoom = turn * math.radians(20), 1 + 0.2 * zoom
    cos, sin = zoom * turn.cos(), zoom * turn.sin()
    moved = _resample(batch, device, [cos, -sin, 0.2 * right, sin, cos, 0.2 * down], shading)
    if shading:
        gamma = ((torch.rand(len(batch)) - 0.5) * strength).exp()
        moved.add_(1e-3).log_().mul_(_for_each_image(gamma, device)).exp_()  # It beats pow.
    return _expose(moved, device, 0.3 * contrast, 0.1 * light)


def erase(batch: Tensor, device: Device, share: float) -> Tensor:
    """Grey out a square of up to half the side, on that share of images (Zhong et al., 2020)."""
    row, column, reach, chance = torch.rand(4, len(batch), 1)
    places, reach = torch.linspace(0, 1, batch.shape[2]), reach / 4 * (chance < share)
    rows, columns = (device.send((places - centre).abs() < reach) for centre in (row, column))
    return batch.masked_fill(rows[:, None, :, None] & columns[:, None, None, :], 0.5)


def crop_and_shade(batch: Tensor, device: Device) -> Tensor:
    """Crop a turned window of at least half of each image, and change its gamma and exposure."""
    area, aspect, turn, right, down, gamma, contrast, light = torch.rand(8, len(batch)) * 2 - 1
    area, aspect = 0.75 + 0.25 * area, (0.25 * aspect).exp()
    width, height = (area * aspect).sqrt().clamp(max=1), (area / aspect).sqrt().clamp(max=1)
    cos, sin = (0.2 * turn).cos(), (0.2 * turn).sin()
    across = [width * cos, -height * sin, (1 - width) * right]
    window = _resample(batch, device, [*across, width * sin, height * cos, (1 - height) * down])
    shaded = window.pow_(_for_each_image((0.4 * gamma).exp(), device))
    return _expose(shaded, device, 0.25 * contrast, 0.1 * light).clamp_(0, 1)


def _resample(batch: Tensor, device: Device, entries: list[Tensor], edge: bool = False) -> Tensor:
    """Apply an affine map to each image. `entries` are its six numbers, row by row."""
    matrices = device.send(torch.stack(entries, 1).view(-1, 2, 3))
    grid = functional.affine_grid(matrices, list(batch.shape), align_corners=False)
    if edge:  # This does what padding_mode="border" would, which MPS lacks.
        last_centre = 1 - 1 / batch.shape[2]
        grid.clamp_(-last_centre, last_centre)
    return functional.grid_sample(batch, grid, align_corners=False)


def _expose(batch: Tensor, device: Device, gain: Tensor, offset: Tensor) -> Tensor:
    gain, offset = _for_each_image(gain, device), _for_each_image(offset, device)
    return batch.mul_(1 + gain).add_(offset - gain / 2)


def _for_each_image(values: Tensor, device: Device) -> Tensor:
    return device.send(values.view(-1, 1, 1, 1))
