"""A model whose networks differ in kind, backbone and resolution, and have weights of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Params
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import Network, Resize, scratch_network
from ctbade_tune.vision.models.probe import PooledFeatures, Probe

HEAD, FINETUNE, SCRATCH = KINDS = "head", "finetune", "scratch"


@dataclass(frozen=True)
class Blend:
    """`weights` multiply the members' log-probabilities, and so hold their temperatures too."""

    backbones: Mapping[str, Backbone]
    weights: tuple[float, ...]


def trained_network(
    params: Params, backbones: Mapping[str, Backbone], channels: int, size: int, classes: int
) -> Network:
    """For fine-tuning, or training from scratch. Its first stage resizes the images."""
    if params["kind"] == SCRATCH:
        resolution = min(params["resolution"], size)
        network = scratch_network(params, channels, resolution, classes)
    else:
        backbone = backbones[params["backbone"]].at(params["resolution"])
        network, resolution = backbone.network(classes, params), backbone.size
    network.stages.insert(0, Resize(size, resolution))
    return network


def member_network(
    params: Params, backbones: Mapping[str, Backbone], channels: int, size: int, classes: int
) -> Network | Probe:
    if params["kind"] != HEAD:
        return trained_network(params, backbones, channels, size, classes)
    backbone = backbones[params["backbone"]].at(params["resolution"])
    return Probe(PooledFeatures(backbone, size, params["depths"]), classes)


def feature_set(params: Mapping[str, Any]) -> tuple[str, int] | None:
    """What heads on the same features have in common. None for the other kinds."""
    return (params["backbone"], params["resolution"]) if params["kind"] == HEAD else None


class BlendedEnsemble(nn.Module):
    """(N, H, W, C) bytes to the weighted sum of the members' log-probabilities, on the CPU."""

    def __init__(
        self, networks: Sequence[Network | Probe], weights: Sequence[float], device: Device
    ) -> None:
        super().__init__()
        self.networks, self._weights, self._device = nn.ModuleList(networks), weights, device

    def forward(self, images: Tensor, precision: torch.dtype = torch.float32) -> Tensor:
        answers = self.answers(images, precision)
        return torch.stack([w * each for w, each in zip(self._weights, answers, strict=True)]).sum(
            0
        )

    def answers(self, images: Tensor, precision: torch.dtype) -> list[Tensor]:
        """Each member's. Heads that share their `features` share one run of them."""
        batch, outputs = self._device.batch(images), []
        features: dict[int, Tensor] = {}
        for network in self.networks:
            if isinstance(network, Probe):
                if (key := id(network.features)) not in features:
                    features[key] = network.features(batch)
                outputs.append(network.classify(features[key]))
            else:
                views = [batch, batch.flip(3)] if network.flip_tta else [batch]
                outputs.append(torch.stack([network(view) for view in views]).mean(0))
        return [each.cpu().to(precision).log_softmax(1) for each in outputs]
