"""What a network costs to deploy."""

from __future__ import annotations

import statistics
import time

import numpy as np
import torch

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Ensemble
from ctbade_tune.vision.models.networks import Network

PARAMETERS, LATENCY = COSTS = "parameters", "latency_ms"

_UNTIMED, _TIMED = 2, 7  # the first runs choose kernels and fill caches


def count_parameters(network: Network) -> int:
    return sum(weight.numel() for weight in network.parameters())


def cost_of(network: Network, shape: tuple[int, ...], device: Device) -> dict[str, float]:
    """The latency is the median for one image, from its bytes to an answer on the host."""
    alone, image = Ensemble.of([device.place(network)], 0, device), np.zeros((1, *shape), np.uint8)
    seconds = []
    with torch.no_grad():
        for _ in range(_UNTIMED + _TIMED):
            started = time.perf_counter()
            alone(device.send(image))
            seconds.append(time.perf_counter() - started)
    return {
        PARAMETERS: count_parameters(network),
        LATENCY: 1000 * statistics.median(seconds[_UNTIMED:]),
    }
