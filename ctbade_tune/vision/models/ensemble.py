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

    def __init__(
        self, trunk: nn.Module, branches: Sequence[nn.Module], flip_tta: Sequence[bool]
    ) -> None:
        super().__init__()
        self.trunk, self.branches, self._flip_tta = trunk, nn.ModuleList(branches), flip_tta

    @classmethod
    def of(cls, networks: Sequence[Network], shared: int, device: Device) -> Ensemble:
        trunk = _Trunk(networks[0].stages[:shared], device)
        branches = [_Branch(network, shared) for network in networks]
        return cls(trunk, branches, [network.flip_tta for network in networks]).eval()

    def forward(self, images: Tensor, precision: torch.dtype = torch.float32) -> Tensor:
        views = [self.trunk(images)]
        if any(self._flip_tta):
            views.append(self.trunk(images.flip(2)))
        outputs = [
            # A copy for each, since a stage may work in place.
            torch.stack([branch(view.clone()) for view in views[: 1 + both]]).mean(0)
            for branch, both in zip(self.branches, self._flip_tta, strict=True)
        ]
        return torch.stack(outputs).cpu().to(precision).log_softmax(2).mean(0)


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
