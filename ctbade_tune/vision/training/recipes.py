"""The ways to train, from scratch and by transfer: each a space, a network and its inputs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from ctbade_tune.parameters import Choice, Float, Int, Ints, Parameter, Params
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.networks import Network, scratch_network, to_tensor
from ctbade_tune.vision.training.augment import augment, crop_and_shade
from ctbade_tune.vision.training.frozen import FrozenOutputs, Views


class Recipe(Protocol):
    space: ClassVar[Mapping[str, Parameter]]
    defaults: ClassVar[Params]  # the untuned configuration
    epochs: ClassVar[int]
    size: ClassVar[int]  # in pixels, for data given as a path

    def prepare(self, options: Mapping[str, list[Any]], device: torch.device) -> None:
        """Do once what trials with these values of the parameters would share."""

    def build(self, params: Params) -> tuple[Network, int]:
        """A new network, and how many of its stages `inputs` has already been through.

        The weights to train, after those stages, are the ones that require a gradient.
        """

    def inputs(
        self, params: Params, rows: Ints, training: bool, device: torch.device
    ) -> Tensor: ...


class FromScratch:
    space: ClassVar[Mapping[str, Parameter]] = {
        "depth": Int(3, 5),
        "width": Choice([8, 12, 16, 24], ordered=True),
        "kernel": Choice([3, 5], ordered=True),
        "dropout": Float(0.0, 0.5),
        "optimizer": Choice(["adamw", "sgd"]),
        "lr": Float(3e-4, 3e-2, log=True),
        "weight_decay": Float(1e-3, 0.5, log=True),
        "batch_size": Choice([16, 32, 64], ordered=True),
        "augmentation": Float(0.0, 1.0),
        "mirror": Choice([False, True]),
        "label_smoothing": Float(0.0, 0.2),
    }
    defaults: ClassVar[Params] = {
        "depth": 4, "width": 16, "kernel": 3, "dropout": 0.2, "optimizer": "adamw", "lr": 3e-3,
        "weight_decay": 0.01, "batch_size": 32, "augmentation": 0.5, "mirror": True,
        "label_smoothing": 0.0,
    }  # fmt: skip
    epochs: ClassVar[int] = 20
    size: ClassVar[int] = 96

    def __init__(self, data: ImageSet) -> None:
        self._data = data

    def prepare(self, options: Mapping[str, list[Any]], device: torch.device) -> None:
        pass

    def build(self, params: Params) -> tuple[Network, int]:
        data = self._data
        return scratch_network(params, data.channels, data.size, len(data.classes)), 0

    def inputs(self, params: Params, rows: Ints, training: bool, device: torch.device) -> Tensor:
        batch = to_tensor(self._data.images[rows], device)
        return augment(batch, params["augmentation"], params["mirror"]) if training else batch


class Transfer:
    """Here `augmentation` is the share of samples drawn from the stored augmented views."""

    space: ClassVar[Mapping[str, Parameter]] = {
        "frozen": Choice([0.5, 0.67, 0.83, 1.0], ordered=True),
        "dropout": Float(0.0, 0.5),
        "lr": Float(1e-4, 5e-3, log=True),
        "weight_decay": Float(1e-3, 0.5, log=True),
        "batch_size": Choice([16, 32], ordered=True),
        "augmentation": Float(0.0, 1.0),
        "label_smoothing": Float(0.0, 0.2),
    }
    defaults: ClassVar[Params] = {
        "frozen": 0.5, "dropout": 0.2, "optimizer": "adamw", "lr": 2e-3, "weight_decay": 0.01,
        "batch_size": 32, "augmentation": 0.67, "mirror": True, "label_smoothing": 0.0,
    }  # fmt: skip
    epochs: ClassVar[int] = 4
    size: ClassVar[int] = 224
    views: ClassVar[Views] = Views(6, partial(augment, strength=0.7, mirror=False))

    def __init__(self, data: ImageSet, backbone: Backbone, rows: Ints) -> None:
        self._backbone, self._classes = backbone, len(data.classes)
        self._outputs = FrozenOutputs(backbone, data.images, rows, self.views)

    def prepare(self, options: Mapping[str, list[Any]], device: torch.device) -> None:
        drops = options.get("dropped", [0])
        cuts = {self._cut(frozen, dropped) for frozen in options["frozen"] for dropped in drops}
        self._outputs.compute(cuts, device)

    def build(self, params: Params) -> tuple[Network, int]:
        network = self._backbone.network(self._classes, params)
        start = self._cut(params["frozen"], params.get("dropped", 0))
        network.stages[start:].requires_grad_()
        return network, start

    def inputs(self, params: Params, rows: Ints, training: bool, device: torch.device) -> Tensor:
        share, mirror = params["augmentation"], params["mirror"]
        views = self.views.draw(len(rows), share, mirror) if training else 0
        cut = self._cut(params["frozen"], params.get("dropped", 0))
        return self._outputs.batch(cut, rows, views, device)

    def _cut(self, frozen: float, dropped: float) -> int:
        return min(self._backbone.cut_at(frozen), self._backbone.kept(dropped))


class ScanTransfer(Transfer):
    """Leaves out the stages that know ImageNet's objects, to pay for pixels and epochs."""

    space: ClassVar[Mapping[str, Parameter]] = {
        **Transfer.space,
        "frozen": Choice([0.5, 0.55], ordered=True),
        "dropped": Choice([0.28, 0.35], ordered=True),
        "lr": Float(5e-4, 8e-3, log=True),
        # Larger batches outgrow what glibc's allocator reuses, and run at half the speed.
        "batch_size": Choice([8, 16], ordered=True),
        "augmentation": Float(0.5, 1.0),
    }
    defaults: ClassVar[Params] = {
        **Transfer.defaults, "frozen": 0.55, "dropped": 0.35, "batch_size": 16, "augmentation": 0.9,
    }  # fmt: skip
    epochs: ClassVar[int] = 8
    size: ClassVar[int] = 320
    views: ClassVar[Views] = Views(10, crop_and_shade)

    def build(self, params: Params) -> tuple[Network, int]:
        network, start = super().build(params)
        # On a CPU the gradients of depthwise filters take half of a step, and gain nothing.
        for layer in network.modules():
            if isinstance(layer, nn.Conv2d) and 1 < layer.groups == layer.in_channels:
                layer.requires_grad_(False)
        return network, start


TRANSFERS = {"general": Transfer, "scans": ScanTransfer}
