"""Grad-CAM (Selvaraju et al., 2017) shows where in an image a classifier finds its evidence."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctbade_tune.core.parameters import Floats
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.probe import cells_of


def grad_cam(model: Classifier, images: Pixels, wanted: Floats) -> Floats:
    """Return a map in [0, 1] for each image, as the mean over the model's members.

    It shows the evidence for the outputs' sum under the `wanted` weights. It is blank
    for a backbone that gives no spatial features.
    """
    device = Device.choose(model.device)
    batch, weights = device.batch(images), device.send(wanted.astype(np.float32))
    total = torch.zeros(len(images), model.size, model.size)
    for network in model.networks:
        with torch.no_grad():
            maps, rest = network.evidence(batch)
        if not maps:
            continue
        with torch.enable_grad():
            logits = rest([features.requires_grad_().clone() for features in maps])
            gradients = torch.autograd.grad((logits * weights).sum(), maps)
        heat = torch.zeros_like(total)
        for features, gradient in zip(maps, gradients, strict=True):
            if features.ndim == 4:
                heat += _heat(cells_of(features.detach()), cells_of(gradient), model.size)
        total += heat.relu_() / heat.amax((1, 2), keepdim=True).clamp_min(1e-12)
    return np.asarray(total / total.amax((1, 2), keepdim=True).clamp_min(1e-12), dtype=float)


def _heat(features: Tensor, gradient: Tensor, size: int) -> Tensor:
    heat = (gradient.sum((2, 3), keepdim=True) * features).sum(1, keepdim=True)
    return functional.interpolate(heat.cpu(), size, mode="bilinear")[:, 0]
