"""A whole model is one torch module, which is what Python, MLflow and ONNX all run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Floats
from ctbade_tune.vision.data.stacks import stretch
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.members import Backbones, Member
from ctbade_tune.vision.models.networks import MemberNetwork
from ctbade_tune.vision.models.slicing import Slicing

_ALIKE_IN = "kind", "backbone", "resolution", "slices", "axes"


class Trunk(nn.Module):
    """Take the bytes of images or stacks through the stages that several members have in common."""

    def __init__(self, stages: nn.Module, device: Device, slicing: Slicing, side: int) -> None:
        super().__init__()
        self.stages, self.slicing, self._device = stages, slicing, device
        self._at_once = device.inference_batch(side)

    def forward(self, images: Tensor) -> Tensor:
        def features(pictures: Tensor) -> list[Tensor]:
            return [self.stages(self._device.batch(pictures))]

        return self.slicing.through(features, images, self._at_once)[0]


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
            views.append(self.trunk(images.flip(-2)))
        return [
            # Each branch gets a copy, since a stage may work in place.
            torch.stack([branch(view.clone()) for view in views[: 1 + flips]]).mean(0)
            for branch, flips in zip(self.branches, self._flip_tta, strict=True)
        ]


class Ensemble(nn.Module):
    """Map the bytes of images or of stacks to the weighted sum of the members' outputs.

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
        size: int,
        device: Device,
    ) -> Ensemble:
        """Group the members that see the same pictures alike, and move them to the device."""
        alike, groups = defaultdict(list), []
        for place, member in enumerate(members):
            alike[tuple(map(member.params.get, _ALIKE_IN))].append(place)
        for places in alike.values():
            first, own = members[places[0]], [networks[place] for place in places]
            common, branches = first.kind.split(own, first.params, backbones)
            trunk = Trunk(common, device, own[0].slicing, first.params.get("resolution", size))
            groups.append(Group(trunk, branches, [net.flip_tta for net in own]))
        order = [place for places in alike.values() for place in places]
        return device.place(cls(groups, order, [member.coefficient for member in members])).eval()

    def member_outputs(self, images: Tensor) -> Tensor:
        outputs = [output for group in self.groups for output in group(images)]
        return torch.stack([outputs[at] for at in self._order])

    def by_slice(self, stacks: Tensor) -> Floats:
        """Return how far each slice moves its case's outputs, as (cases, depth, outputs).

        A slice that a member skips gets the mean of its nearest seen ones, by their distance.
        """
        parts, depth = [], stacks.shape[1]
        for group in cast(Any, self.groups):
            features, seen = group.trunk(stacks), stretch(depth, group.trunk.slicing.slices)
            between = np.array([np.interp(range(depth), seen, row) for row in np.eye(len(seen))])
            for branch in group.branches:
                parts.append(between.T @ branch.by_slice(features.clone()).cpu().numpy())
        return np.tensordot(self._coefficients, [parts[at] for at in self._order], 1)

    def forward(self, images: Tensor) -> Tensor:
        pairs = zip(self._coefficients, self.member_outputs(images).unbind(), strict=True)
        return torch.stack([coefficient * output for coefficient, output in pairs]).sum(0)
