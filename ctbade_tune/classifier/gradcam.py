"""Grad-CAM (Selvaraju et al., 2017): where in an image a classifier finds its evidence."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.networks import Network
from ctbade_tune.vision.models.probe import Probe, cells_of, pool

_SMALLEST_MAP = 4  # cells a side; a coarser one shows nothing

_Rest = Callable[[list[Tensor]], Tensor]  # from the maps to the logits


def grad_cam(model: Classifier, images: Pixels, classes: Ints) -> Floats:
    """For each image a map in [0, 1] for its class: the mean over the ensemble's members.

    It is blank for a backbone that gives no spatial features.
    """
    batch = Device.choose(model.device).batch(images)
    total = torch.zeros(len(images), model.size, model.size)
    for network in model.networks:
        maps, rest = (
            _maps_of_probe(network, batch)
            if isinstance(network, Probe)
            else _last_map(network, batch)
        )
        if not maps:
            continue
        with torch.enable_grad():
            logits = rest([each.requires_grad_().clone() for each in maps])
            margins = (logits - logits.mean(1, keepdim=True))[range(len(images)), classes.tolist()]
            gradients = torch.autograd.grad(margins.sum(), maps)
        heat = torch.zeros_like(total)
        for features, gradient in zip(maps, gradients, strict=True):
            if features.ndim == 4:
                heat += _heat(cells_of(features.detach()), cells_of(gradient), model.size)
        total += heat.relu_() / heat.amax((1, 2), keepdim=True).clamp_min(1e-12)
    return np.asarray(total / total.amax((1, 2), keepdim=True).clamp_min(1e-12), dtype=float)


def _heat(features: Tensor, gradient: Tensor, size: int) -> Tensor:
    heat = (gradient.sum((2, 3), keepdim=True) * features).sum(1, keepdim=True)
    return functional.interpolate(heat.cpu(), size, mode="bilinear")[:, 0]


def _last_map(network: Network, batch: Tensor) -> tuple[list[Tensor], _Rest]:
    maps, cut, output = [], 0, batch
    with torch.no_grad():
        for depth, stage in enumerate(network.stages, 1):
            output = stage(output)
            if depth > 1 and output.ndim == 4 and min(output.shape[2:]) >= _SMALLEST_MAP:
                maps, cut = [output.clone()], depth
    return maps, lambda given: network(given[0], cut)


def _maps_of_probe(probe: Probe, batch: Tensor) -> tuple[list[Tensor], _Rest]:
    """A head reads several depths, and each has its share of the evidence."""
    with torch.no_grad():
        return probe.features.maps(batch), lambda given: probe.classify(pool(given))
