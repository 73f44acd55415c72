"""This module measures what a network costs to deploy: its parameters and its latency."""

from __future__ import annotations

import statistics
import time
from functools import partial

import numpy as np
import torch
from torch import nn

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Group, Trunk
from ctbade_tune.vision.models.linear_kernels import fast_linear_layers
from ctbade_tune.vision.models.networks import MemberNetwork, Shape

PARAMETERS, LATENCY = COSTS = "parameters", "latency_ms"

_UNTIMED, _TIMED = 2, 7  # The first runs choose kernels and fill caches.
_ENOUGH_SECONDS = 0.2


def count_parameters(network: nn.Module) -> int:
    return sum(weight.numel() for weight in network.parameters())


def cost_of(network: MemberNetwork, shape: Shape, device: Device) -> dict[str, float]:
    """Return the `COSTS`. The latency is the median for one case, from bytes to the host."""
    trunk = Trunk(nn.Identity(), device, network.slicing, shape.size)
    alone = Group(trunk, [network], [network.flip_tta]).eval()
    image, seconds = np.zeros((1, *shape.of_a_case), np.uint8), list[float]()
    device.persist(partial(device.place, alone), lambda: False)
    with torch.no_grad(), fast_linear_layers(device.where):
        while len(seconds) < _UNTIMED + _TIMED and sum(seconds[_UNTIMED:]) < _ENOUGH_SECONDS:
            started = time.perf_counter()
            alone(device.send(image))[0].cpu()
            seconds.append(time.perf_counter() - started)
    latency = 1000 * statistics.median(seconds[_UNTIMED:])
    return {PARAMETERS: count_parameters(network), LATENCY: latency}
