"""What a network costs to deploy."""

from __future__ import annotations

import statistics
import time

import numpy as np
import torch
from torch import nn

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Ensemble
from ctbade_tune.vision.models.networks import Network

PARAMETERS, LATENCY = COSTS = "parameters", "latency_ms"

_UNTIMED, _TIMED = 2, 7  # the first runs choose kernels and fill caches
_ENOUGH_SECONDS = 0.2


def count_parameters(network: nn.Module) -> int:
    return sum(weight.numel() for weight in network.parameters())


def cost_of(network: Network, shape: tuple[int, ...], device: Device) -> dict[str, float]:
    return cost_of_model(Ensemble.of([device.place(network)], 0, device), shape, device)


def cost_of_model(model: nn.Module, shape: tuple[int, ...], device: Device) -> dict[str, float]:
    """The latency is the median for one image, from its bytes to an answer on the host."""
    image, seconds = np.zeros((1, *shape), np.uint8), list[float]()
    with torch.no_grad():
        while len(seconds) < _UNTIMED + _TIMED and sum(seconds[_UNTIMED:]) < _ENOUGH_SECONDS:
            started = time.perf_counter()
            model(device.send(image))
            seconds.append(time.perf_counter() - started)
    return {
        PARAMETERS: count_parameters(model),
        LATENCY: 1000 * statistics.median(seconds[_UNTIMED:]),
    }
