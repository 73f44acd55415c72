"""Grad-CAM (Selvaraju et al., 2017): where in an image a classifier finds its evidence."""

from __future__ import annotations

import numpy as np
import torch
from torch.nn import functional

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier

_SMALLEST_MAP = 4  # cells a side; a coarser one shows nothing


def grad_cam(model: Classifier, images: Pixels, classes: Ints) -> Floats:
    """For each image a map in [0, 1] for its class: the mean over the ensemble's members.

    It is blank for a backbone that gives no spatial features.
    """
    batch = Device.choose(model.device).batch(images)
    total = torch.zeros(len(images), model.size, model.size)
    for network in model.networks:
        features, cut, output = None, 0, batch
        with torch.no_grad():
            for depth, stage in enumerate(network.stages, 1):
                output = stage(output)
                if depth > 1 and output.ndim == 4 and min(output.shape[2:]) >= _SMALLEST_MAP:
                    features, cut = output.clone(), depth
        if features is None:
            continue
        with torch.enable_grad():
            logits = network(features.requires_grad_().clone(), cut)
            margins = (logits - logits.mean(1, keepdim=True))[range(len(images)), classes.tolist()]
            (gradient,) = torch.autograd.grad(margins.sum(), features)
        heat = (gradient.mean((2, 3), keepdim=True) * features.detach()).sum(1, keepdim=True).relu()
        heat = functional.interpolate(heat.cpu(), model.size, mode="bilinear")[:, 0]
        total += heat / heat.amax((1, 2), keepdim=True).clamp_min(1e-12)
    return np.asarray(total / total.amax((1, 2), keepdim=True).clamp_min(1e-12), dtype=float)
