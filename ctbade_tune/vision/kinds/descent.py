"""The kinds that train by gradient descent share the ranges and the base class in this module."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, cast

from torch import Tensor, nn

from ctbade_tune.core.checks import check_among, check_between, check_whole
from ctbade_tune.core.parameters import Choice, Float, Int, Parameter, Params
from ctbade_tune.vision.data.stacks import Stacks
from ctbade_tune.vision.kinds.base import A_STORED_PIXEL, SECONDS_TO_BUILD, Check, Kind, Size, Speed
from ctbade_tune.vision.models.members import Backbones
from ctbade_tune.vision.models.networks import MemberNetwork, Network, Resize, Shape
from ctbade_tune.vision.training.context import Folds, Report, Training, TrainingContext
from ctbade_tune.vision.training.feeds import Feed, PixelFeed, SliceFeed
from ctbade_tune.vision.training.fitting import OPTIMIZERS, batches_in_epoch
from ctbade_tune.vision.training.loop import train_networks

# This is the work to normalise an activation, to augment a pixel and to update a weight.
AN_ACTIVATION, A_PIXEL, A_WEIGHT = 130, 900, 100
_SECONDS_A_STEP = 0.004


def check_count(name: str, value: Any) -> None:
    check_whole(name, value or 0)


def check_share(name: str, value: Any) -> None:
    check_between(name, value, 0, 1)


RANGES: Mapping[str, Parameter] = {
    "steps": Int(20, 50_000, log=True),
    "lr": Float(2e-4, 1.5e-2, log=True),
    "weight_decay": Float(1e-3, 0.5, log=True),
    "augmentation": Float(0.0, 1.0),
    "mirror": Choice([False, True]),
}
DEFAULTS: Params = {
    "steps": 300, "lr": 3e-3, "weight_decay": 0.01, "augmentation": 0.35, "mirror": True,
    "batch_size": 32, "dropout": 0.2, "label_smoothing": 0.0, "shading": True, "both_ways": True,
}  # fmt: skip
CHECKS: Mapping[str, Check] = {
    "optimizer": lambda name, value: check_among(name, value, OPTIMIZERS),
    **dict.fromkeys(("steps", "batch_size"), check_count),
    **dict.fromkeys(("dropout", "augmentation", "label_smoothing", "erasing"), check_share),
    **dict.fromkeys(("mirror", "shading", "both_ways", "rotation"), lambda name, value: None),
}


class GradientDescent(Kind):
    """Such a kind has a `Network`, which is trained in the one loop.

    Attributes:
        most_epochs: an opening trial trains for no longer.
        enough_steps: a lower resolution is better than fewer steps than this.
    """

    gpu_ranges: ClassVar[Mapping[str, Parameter]] = {
        "batch_size": Choice([16, 32, 64, 128], ordered=True)
    }
    stack_ranges: ClassVar[Mapping[str, Parameter]] = {
        "batch_size": Choice([4, 8, 16, 32], ordered=True),
        "rotation": Choice([False, True]),
    }
    stack_defaults: ClassVar[Params] = {"batch_size": 8, "rotation": False}
    most_epochs: ClassVar[int]
    enough_steps: ClassVar[int]

    @abstractmethod
    def network(self, params: Params, backbones: Backbones, shape: Shape) -> Network: ...

    @abstractmethod
    def resolution(self, params: Params, backbones: Backbones, shape: Shape) -> int:
        """Return the size of the images as the stages see them."""

    def common_stages(self, networks: list[Network], params: Params, backbones: Backbones) -> int:
        """Return how many of the first stages these networks can run once for all."""
        return 0

    def feed(self, context: TrainingContext, params: Params) -> Feed:
        resolution = self.resolution(params, context.backbones, context.shape)
        resize = Resize(context.data.size, resolution)
        pixels = PixelFeed(context.data.source.images, params, context.device, resize)
        if not isinstance(stacks := context.data.images, Stacks):
            return pixels
        return SliceFeed(stacks, context.slicing(params).slices, pixels)

    def trainable(self, context: TrainingContext, params: Params) -> Network:
        """Return a new network, in which the weights that are to learn require a gradient."""
        return self.network(params, context.backbones, context.shape)

    def train(
        self, context: TrainingContext, params: Params, folds: Folds, report: Report | None
    ) -> Training:
        build, feed = partial(self.trainable, context, params), self.feed(context, params)
        return train_networks(context, self, params, folds, build, feed, report)

    def seconds(
        self, context: TrainingContext, params: Params, speed: Speed, is_cached: bool
    ) -> float:
        size, (_, held_out) = self.size(context, params), context.splits.folds[0]
        steps = min(params.get("steps", math.inf), steps_in(context, params, context.max_epochs))
        work = params["batch_size"] * size.training + size.updating
        training = steps * (work / speed.training + _SECONDS_A_STEP)
        scorings = context.max_epochs if context.equal_lengths else 1
        scoring = scorings * len(held_out) * size.predicting / speed.inference
        return float(SECONDS_TO_BUILD + training + scoring)

    def useful_steps(self, context: TrainingContext, params: Params) -> tuple[int, int]:
        most = steps_in(context, params, min(self.most_epochs, context.max_epochs))
        return min(self.enough_steps, most), most

    def split(
        self, networks: Sequence[MemberNetwork], params: Params, backbones: Backbones
    ) -> tuple[nn.Module, list[nn.Module]]:
        own = cast(list[Network], list(networks))
        shared = self.common_stages(own, params, backbones)
        trunk = nn.Sequential(own[0].resize, *list(own[0].stages)[:shared])
        return trunk, [_Branch(network, shared) for network in own]


def of_a_case(of_an_image: Size, context: TrainingContext, params: Params) -> Size:
    """Return the size of a network that sees each of a case's pictures."""
    data, pictures = context.data, context.slicing(params).pictures
    fetching = A_STORED_PIXEL * data.channels * data.size**2 if data.depth else 0
    return of_an_image._replace(
        predicting=pictures * (of_an_image.predicting + fetching),
        training=pictures * (of_an_image.training + fetching),
    )


def steps_in(context: TrainingContext, params: Params, epochs: int) -> int:
    """Return how many steps so many epochs have."""
    return epochs * batches_in_epoch(len(context.splits.folds[0][0]), params["batch_size"])


class _Branch(nn.Module):
    def __init__(self, network: Network, start: int) -> None:
        super().__init__()
        self.network, self.start = network, start

    def forward(self, features: Tensor) -> Tensor:
        outputs: Tensor = self.network(features, self.start)
        return outputs

    def by_slice(self, features: Tensor) -> Tensor:
        return self.network.by_slice(features, self.start)
