"""The two ways to train, from scratch and by transfer: each a space, a network and its inputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from ctbade_tune.parameters import Choice, Float, Int, Ints, Parameter, Params
from ctbade_tune.vision.augment import augment, to_tensor
from ctbade_tune.vision.backbones import Backbone
from ctbade_tune.vision.frozen import FrozenOutputs, draw_views
from ctbade_tune.vision.imageset import ImageSet
from ctbade_tune.vision.networks import Network, scratch_network


class Recipe(Protocol):
    space: ClassVar[Mapping[str, Parameter]]
    defaults: ClassVar[Params]  # the untuned configuration
    epochs: ClassVar[int]

    def prepare(self, options: Mapping[str, list[object]], device: torch.device) -> None:
        """Do once what trials with these values of the parameters would share."""

    def build(self, params: Params) -> tuple[Network, int]:
        """A new network, and how many of its stages `inputs` has already been through."""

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

    def __init__(self, data: ImageSet) -> None:
        self._data = data

    def prepare(self, options: Mapping[str, list[object]], device: torch.device) -> None:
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

    def __init__(self, data: ImageSet, backbone: Backbone, rows: Ints) -> None:
        self._backbone, self._classes = backbone, len(data.classes)
        self._outputs = FrozenOutputs(backbone, data.images, rows)

    def prepare(self, options: Mapping[str, list[object]], device: torch.device) -> None:
        shares = [share for share in options["frozen"] if isinstance(share, int | float)]
        self._outputs.compute([self._backbone.cut_at(share) for share in shares], device)

    def build(self, params: Params) -> tuple[Network, int]:
        network = self._backbone.network(self._classes, params["dropout"])
        return network, self._backbone.cut_at(params["frozen"])

    def inputs(self, params: Params, rows: Ints, training: bool, device: torch.device) -> Tensor:
        views = draw_views(len(rows), params["augmentation"], params["mirror"]) if training else 0
        return self._outputs.batch(self._backbone.cut_at(params["frozen"]), rows, views, device)
