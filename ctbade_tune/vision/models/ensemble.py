"""A whole classifier as one torch module: what Python, MLflow and ONNX all run."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import Network


class Ensemble(nn.Module):
    """(N, H, W, C) bytes to the mean of the members' log-probabilities, on the CPU.

    The `trunk` is the stages that all members have in common, and so need one run.
    """

    def __init__(self, trunk: nn.Module, branches: Sequence[nn.Module]) -> None:
        super().__init__()
        self.trunk, self.branches = trunk, nn.ModuleList(branches)

    @classmethod
    def of(cls, networks: Sequence[Network], shared: int, device: Device) -> Ensemble:
        trunk = _Trunk(networks[0].stages[:shared], device)
        return cls(trunk, [_Branch(network, shared) for network in networks]).eval()

    def forward(self, images: Tensor, precision: torch.dtype = torch.float32) -> Tensor:
        features = self.trunk(images)
        # A copy for each, since a stage may work in place.
        outputs = torch.stack([branch(features.clone()) for branch in self.branches])
        return outputs.cpu().to(precision).log_softmax(2).mean(0)


class _Trunk(nn.Module):
    def __init__(self, stages: nn.Module, device: Device) -> None:
        super().__init__()
        self.stages, self._device = stages, device

    def forward(self, images: Tensor) -> Tensor:
        features: Tensor = self.stages(self._device.batch(images))
        return features


class _Branch(nn.Module):
    def __init__(self, network: Network, start: int) -> None:
        super().__init__()
        self.network, self.start = network, start

    def forward(self, features: Tensor) -> Tensor:
        logits: Tensor = self.network(features, self.start)
        return logits
