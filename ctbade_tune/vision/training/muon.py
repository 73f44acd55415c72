"""Muon (Jordan et al., 2024) is momentum, with each layer's update made nearly orthogonal.

`torch.optim.Muon` takes no convolutions. timm's always works in bfloat16, which is slow on the many
processors that emulate it, and importing timm would add seconds to a job that needs no backbone.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.device import Device

_MOMENTUM = 0.9
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 3
# This is the usual size of AdamW's update, so that both take the same `lr` (Liu et al., 2025).
_LIKE_ADAMW = 0.2


def suits_muon(weight: Tensor) -> bool:
    """Return whether this is a convolution over many channels: not the first, nor depthwise."""
    return weight.ndim > 3 and weight.shape[1] > 3


class Muon:
    """This optimiser ignores the gradients' scale, so a `GradScaler` need not unscale them."""

    def __init__(self, weights: list[nn.Parameter], decay: float, device: Device) -> None:
        self._weights, self._decay, self._device = weights, decay, device
        self._momenta = [torch.zeros_like(weight) for weight in weights]

    def step(self, rate: float) -> None:
        with torch.no_grad():
            for weight, momentum in zip(self._weights, self._momenta, strict=True):
                if weight.grad is None:
                    continue
                gradient = weight.grad.nan_to_num_(0, 0, 0)  # float16 overflows now and then.
                momentum.lerp_(gradient, 1 - _MOMENTUM)
                update = gradient.lerp_(momentum, _MOMENTUM).movedim(1, -1)
                matrix = self._orthogonal(update.reshape(len(weight), -1))
                size = rate * _LIKE_ADAMW * math.sqrt(max(matrix.shape))
                weight.mul_(1 - rate * self._decay)
                weight.sub_(matrix.reshape(update.shape).movedim(-1, 1), alpha=size)

    def _orthogonal(self, matrix: Tensor) -> Tensor:
        """Move all singular values toward 1, by Newton-Schulz iterations."""
        if len(matrix) > matrix.shape[1]:
            return self._orthogonal(matrix.T).T
        linear, cubic, quintic = _QUINTIC
        matrix = (matrix / (matrix.norm() + 1e-12)).to(self._device.half or torch.float32)
        for _ in range(_ITERATIONS):
            square = matrix @ matrix.T
            factor = torch.addmm(square, square, square, beta=cubic, alpha=quintic)
            matrix = torch.addmm(matrix, factor, matrix, beta=linear)
        return matrix
