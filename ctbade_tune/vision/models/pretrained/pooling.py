"""Finds the attention pooling in which a network such as SigLIP ends.

Such a network was trained to be read through that layer, so the mean of its tokens is not its
features.
"""

from __future__ import annotations

import copy
from typing import Any, cast

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.pretrained import staging
from ctbade_tune.vision.models.pretrained.chain import calls_of
from ctbade_tune.vision.models.pretrained.libraries import TIMM, Features, library_of


class _TimmHead(nn.Module):
    """Runs a timm model from its last map or tokens up to its classifier."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, features: Tensor) -> Tensor:
        return cast(Tensor, self.model.forward_head(features, pre_logits=True))


def attention_pooling(features: Features, image: Tensor) -> nn.Module | None:
    """Return the module that pools the network's output by attention, or None if it has none."""
    model = features.model
    if not any(map(_pools_by_attention, model.modules())):
        return None
    if library_of(model) != TIMM:
        head = getattr(model, "head", None)
        return head if _pools_by_attention(head) else None
    with torch.no_grad():
        used = [call.module for call in calls_of(_TimmHead(model), features(image))[1:]]
    if not any(map(_pools_by_attention, used)):
        return None
    # The copy shares the weights that the head uses, and has None for all the others.
    memo: dict[int, Any] = dict.fromkeys(map(id, staging.weights_of([model])))
    memo |= {id(tensor): tensor for tensor in staging.weights_of(used)}
    return _TimmHead(copy.deepcopy(model, memo)).eval()


def _pools_by_attention(module: object) -> bool:
    """Return whether it is such a layer, which both libraries say in the name of its class."""
    return "AttentionPool" in type(module).__name__
