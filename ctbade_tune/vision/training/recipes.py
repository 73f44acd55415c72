"""The ways to train, from scratch and by transfer: each a space, a network and its inputs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Protocol

from torch import nn

from ctbade_tune.core.parameters import Choice, Float, Int, Ints, Parameter, Params
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import Network, scratch_network
from ctbade_tune.vision.training.augment import augment, crop_and_shade
from ctbade_tune.vision.training.feeds import Feed, FrozenFeed, PixelFeed
from ctbade_tune.vision.training.frozen import FrozenOutputs, Views

Options = Mapping[str, list[Any]]  # for each parameter, values that span it

_IMAGES_TO_SEE = 36_000  # a small set needs as many steps as a larger one


class Recipe(Protocol):
    @property
    def space(self) -> Mapping[str, Parameter]: ...

    defaults: Params  # the untuned configuration
    epochs: int
    thorough_epochs: int  # for a job whose budget names no epochs

    def backbone(self, params: Params) -> Backbone | None: ...

    def warm_up(self, options: Options, device: Device) -> None:
        """Do once what trainings with these values of the parameters would share."""

    def build(self, params: Params) -> Network: ...

    def feed(self, params: Params, device: Device) -> Feed: ...


class FromScratch:
    """The ranges are narrow, since a short search spends many trials at their ends.

    Residual blocks and weight averaging gained nothing on validation images. Normalising each image
    helped one set, and harmed three.
    """

    size: ClassVar[int] = 96  # in pixels, for data given as a path
    space: Mapping[str, Parameter] = {
        "depth": Int(3, 4),
        "width": Choice([12, 16, 24, 32], ordered=True),
        "kernel": Choice([3, 5], ordered=True),
        "dropout": Float(0.0, 0.5),
        "optimizer": Choice(["muon", "adamw"]),
        "lr": Float(1e-3, 1.5e-2, log=True),
        "weight_decay": Float(1e-3, 1.0, log=True),
        "batch_size": Choice([16, 32, 64], ordered=True),
        "augmentation": Float(0.0, 0.7),
        "mirror": Choice([False, True]),
        "label_smoothing": Float(0.0, 0.2),
        "mixup": Choice([0.0, 0.4], ordered=True),
        "erasing": Choice([0.0, 0.6], ordered=True),
    }
    defaults: Params = {  # noqa: RUF012
        "depth": 3, "width": 16, "kernel": 3, "dropout": 0.2, "optimizer": "muon", "lr": 3e-3,
        "weight_decay": 0.01, "batch_size": 32, "augmentation": 0.35, "mirror": True,
        "label_smoothing": 0.0, "mixup": 0.0, "erasing": 0.0, "shading": True, "both_ways": True,
    }  # fmt: skip
    epochs = 20

    def __init__(self, data: ImageSet, training_images: int) -> None:
        self._data = data
        wanted = round(_IMAGES_TO_SEE / training_images)
        self.thorough_epochs = min(max(wanted, self.epochs), 3 * self.epochs)

    def backbone(self, params: Params) -> None:
        return None

    def warm_up(self, options: Options, device: Device) -> None:
        pass

    def build(self, params: Params) -> Network:
        data = self._data
        return scratch_network(params, data.channels, data.size, len(data.classes))

    def feed(self, params: Params, device: Device) -> Feed:
        return PixelFeed(self._data.images, params, device)


class Transfer:
    """Here `augmentation` is the share of samples drawn from the stored augmented views."""

    size: ClassVar[int] = 224
    views: ClassVar[Views] = Views(6, partial(augment, strength=0.7))
    space: Mapping[str, Parameter] = {
        "frozen": Choice([0.5, 0.67, 0.83, 1.0], ordered=True),
        "dropout": Float(0.0, 0.5),
        "lr": Float(1e-4, 5e-3, log=True),
        "weight_decay": Float(1e-3, 0.5, log=True),
        "batch_size": Choice([16, 32], ordered=True),
        "augmentation": Float(0.0, 1.0),
        "label_smoothing": Float(0.0, 0.2),
    }
    defaults: Params = {  # noqa: RUF012
        "frozen": 0.5, "dropout": 0.2, "optimizer": "adamw", "lr": 2e-3, "weight_decay": 0.01,
        "batch_size": 32, "augmentation": 0.67, "mirror": True, "label_smoothing": 0.0,
    }  # fmt: skip
    epochs = thorough_epochs = 4

    def __init__(
        self, data: ImageSet, backbones: Mapping[str, Backbone], rows: Ints, most_bytes: float
    ) -> None:
        self._backbones, self._classes = backbones, len(data.classes)
        self._first, share = next(iter(backbones)), most_bytes / len(backbones)
        self._outputs = {
            name: FrozenOutputs(backbone, data.images, rows, self.views, share)
            for name, backbone in backbones.items()
        }
        if len(backbones) > 1:
            self.space = {"backbone": Choice(list(backbones)), **self.space}
            self.defaults = {"backbone": self._first, **self.defaults}

    def backbone(self, params: Params) -> Backbone:
        return self._backbones[params.get("backbone", self._first)]

    def warm_up(self, options: Options, device: Device) -> None:
        for name in dict.fromkeys(options.get("backbone", [self._first])):
            cuts = {
                self._cut({"backbone": name, "frozen": frozen, "dropped": dropped})
                for frozen in set(options["frozen"])
                for dropped in set(options.get("dropped", [0]))
            }
            self._outputs[name].compute(cuts, device)

    def build(self, params: Params) -> Network:
        network = self.backbone(params).network(self._classes, params)
        network.stages[self._cut(params) :].requires_grad_()
        return network

    def feed(self, params: Params, device: Device) -> Feed:
        outputs, cut = self._outputs[params.get("backbone", self._first)], self._cut(params)
        outputs.compute([cut], device)
        return FrozenFeed(outputs, cut, params, device)

    def _cut(self, params: Params) -> int:
        backbone = self.backbone(params)
        return min(backbone.cut_at(params["frozen"]), backbone.kept(params.get("dropped", 0)))


class ScanTransfer(Transfer):
    """Leaves out the stages that know ImageNet's objects, to pay for pixels and epochs."""

    size: ClassVar[int] = 320
    views: ClassVar[Views] = Views(10, crop_and_shade)
    space: Mapping[str, Parameter] = {
        **Transfer.space,
        "frozen": Choice([0.5, 0.55], ordered=True),
        "dropped": Choice([0.28, 0.35], ordered=True),
        "lr": Float(2e-3, 1.2e-2, log=True),
        # Outside our workers, larger batches outgrow what glibc reuses and run at half the speed.
        "batch_size": Choice([8, 16], ordered=True),
        "augmentation": Float(0.2, 0.8),
    }
    defaults: Params = {  # noqa: RUF012
        **Transfer.defaults, "dropped": 0.35, "lr": 6e-3, "batch_size": 16, "augmentation": 0.5,
        "both_ways": True,
    }  # fmt: skip
    epochs = thorough_epochs = 8

    def build(self, params: Params) -> Network:
        network = super().build(params)
        # On a CPU the gradients of depthwise filters take half of a step, and gain nothing.
        for layer in network.modules():
            if isinstance(layer, nn.Conv2d) and 1 < layer.groups == layer.in_channels:
                layer.requires_grad_(False)
        return network


TRANSFERS = {"general": Transfer, "scans": ScanTransfer}
