"""The networks and inputs of every kind."""

from __future__ import annotations

from collections.abc import Mapping

from ctbade_tune.core.parameters import Ints, Params
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.blend import FINETUNE, SCRATCH, trained_network
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import Network, Resize
from ctbade_tune.vision.training.auto.features import FeatureStore
from ctbade_tune.vision.training.auto.space import defaults_of, space_of
from ctbade_tune.vision.training.feeds import Feed, PixelFeed
from ctbade_tune.vision.training.recipes import Options


class Auto:
    epochs = thorough_epochs = 60  # at most; a trial's `steps` say how long it trains

    def __init__(self, data: ImageSet, backbones: Mapping[str, Backbone], rows: Ints) -> None:
        self._data, self.backbones = data, backbones
        self.space, self.defaults = space_of([*backbones], data.size), defaults_of([*backbones])
        self.features = FeatureStore(data.images, rows)
        self.costs: dict[str, dict[str, float]] = {}  # by architecture, since timing one is slow

    def backbone(self, params: Params) -> Backbone | None:
        if params["kind"] == SCRATCH:
            return None
        return self.backbones[params["backbone"]].at(params["resolution"])

    def warm_up(self, options: Options, device: Device) -> None:
        """Which features are worth their time is for the search to find."""

    def build(self, params: Params) -> Network:
        data = self._data
        network = trained_network(
            params, self.backbones, data.channels, data.size, len(data.classes)
        )
        if params["kind"] == FINETUNE and (backbone := self.backbone(params)):
            network.stages.requires_grad_(False)
            network.stages[1 + backbone.cut_at(params["frozen"]) :].requires_grad_()
        return network

    def feed(self, params: Params, device: Device) -> Feed:
        backbone, size = self.backbone(params), self._data.size
        resize = Resize(size, backbone.size if backbone else min(params["resolution"], size))
        return PixelFeed(self._data.images, params, device, resize)
