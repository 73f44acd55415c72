"""A whole model is one torch module, which is what Python, MLflow and ONNX all run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.members import Backbones, Member
from ctbade_tune.vision.models.networks import MemberNetwork


class Trunk(nn.Module):
    """Take (N, H, W, C) bytes through the stages that several members have in common."""

    def __init__(self, stages: nn.Module, device: Device) -> None:
        super().__init__()
        self.stages, self._device = stages, device

    def forward(self, images: Tensor) -> Tensor:
        features: Tensor = self.stages(self._device.batch(images))
        return features


class Group(nn.Module):
    """A group's members share one run of a `trunk`. It returns a list of their outputs."""

    def __init__(
        self, trunk: nn.Module, branches: Sequence[nn.Module], flip_tta: Sequence[bool]
    ) -> None:
        super().__init__()
        self.trunk, self.branches, self._flip_tta = trunk, nn.ModuleList(branches), flip_tta

    def forward(self, images: Tensor) -> list[Tensor]:
        views = [self.trunk(images)]
        if any(self._flip_tta):
            views.append(self.trunk(images.flip(2)))
        return [
            # Each branch gets a copy, since a stage may work in place.
            torch.stack([branch(view.clone()) for view in views[: 1 + flips]]).mean(0)
            for branch, flips in zip(self.branches, self._flip_tta, strict=True)
        ]


class Ensemble(nn.Module):
    """Map (N, H, W, C) bytes to the weighted sum of the members' outputs.

    `places` gives the position in the model of each group's members, one group after the other.
    """

    def __init__(
        self, groups: Sequence[Group], places: Sequence[int], coefficients: Sequence[float]
    ) -> None:
        super().__init__()
        self.groups, self._coefficients = nn.ModuleList(groups), coefficients
        self._order = sorted(range(len(places)), key=places.__getitem__)

    @classmethod
    def of(
        cls,
        members: Sequence[Member],
        networks: Sequence[MemberNetwork],
        backbones: Backbones,
        device: Device,
    ) -> Ensemble:
        """Group the members by kind, backbone and resolution, and move them to the device."""
        alike, groups = defaultdict(list), []
        for place, member in enumerate(members):
            alike[tuple(map(member.params.get, ("kind", "backbone", "resolution")))].append(place)
        for places in alike.values():
            first, own = members[places[0]], [networks[place] for place in places]
            trunk, branches = first.kind.split(own, first.params, backbones)
            groups.append(Group(Trunk(trunk, device), branches, [net.flip_tta for net in own]))
        order = [place for places in alike.values() for place in places]
        return device.place(cls(groups, order, [member.coefficient for member in members])).eval()

    def member_outputs(self, images: Tensor) -> Tensor:
        outputs = [output for group in self.groups for output in group(images)]
        return torch.stack([outputs[at] for at in self._order])

    def forward(self, images: Tensor) -> Tensor:
        pairs = zip(self._coefficients, self.member_outputs(images).unbind(), strict=True)
        return torch.stack([coefficient * output for coefficient, output in pairs]).sum(0)
