"""How long a configuration will take: its arithmetic, over a speed that the trials correct."""

from __future__ import annotations

import math
import statistics
import time
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from ctbade_tune.core.parameters import Params
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.blend import HEAD, SCRATCH
from ctbade_tune.vision.models.cost import count_parameters
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import scratch_blocks
from ctbade_tune.vision.models.probe import DEPTHS, POOLINGS, depth_end
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.training.auto.runner import FoldRunner
from ctbade_tune.vision.training.auto.space import family

# Work is counted in the multiply-adds that a large convolution does in the same time.
_ATTENTION = 1.25  # runs so much less efficiently
_SMALL_MAPS = 1.8  # work falls with this power of the resolution, and not with its square
_AN_ACTIVATION, _A_PIXEL, _A_WEIGHT = 130, 900, 100  # normalising; augmenting; an update
_MUON = 9  # times a layer's weights and its width, to orthogonalise its update
_SECONDS_A_STEP, _SECONDS_TO_BUILD = 0.004, 0.3
_COLUMNS_A_CHANNEL = dict(zip(POOLINGS, (1, 2, 3, 7), strict=True))
_TELLING_SECONDS = 1.0


class Speed(NamedTuple):
    """Multiply-adds a second."""

    inference: float
    training: float

    @classmethod
    def nominal(cls, device: Device) -> Speed:
        """For a job without a time limit, whose trials should not depend on the clock."""
        return cls(6e10, 6e10) if device.where.type == "cpu" else cls(2e12, 5e12)

    @classmethod
    def measured(cls, device: Device, sharing: int) -> Speed:
        """`sharing` workers divide this machine's cores."""
        share = min(sharing, torch.get_num_threads()) if device.where.type == "cpu" else 1
        inference = _convolution_speed(replace(device, half=None)) / share
        return cls(inference, _convolution_speed(device) / share if device.half else inference)


def _convolution_speed(device: Device) -> float:
    count, channels, side = 16 if device.where.type == "cpu" else 512, 128, 14
    with seeded(0), torch.no_grad(), device.autocast():
        layer = device.place(nn.Conv2d(channels, channels, 3, padding=1))
        batch = device.batch(device.send(torch.rand(count, side, side, channels)))
        seconds: list[float] = []
        while len(seconds) < 3 or sum(seconds[1:]) < 0.3:
            started = time.perf_counter()
            layer(batch).sum().item()
            seconds.append(time.perf_counter() - started)
    return count * side**2 * channels**2 * 9 / statistics.mean(seconds[1:])


class _Size(NamedTuple):
    """Of one network, for one image."""

    forward: float
    training: float
    parameters: int
    update: float  # of the weights, once a step


class CostModel:
    def __init__(self, runner: FoldRunner, speed: Speed) -> None:
        self._runner, self._speed, self._folds = runner, speed, runner.scored_folds
        self._stages = {name: _stages_of(each) for name, each in runner.recipe.backbones.items()}
        self._channels = {
            name: [each.widths[depth_end(each, depth)] for depth in range(1, DEPTHS + 1)]
            for name, each in runner.recipe.backbones.items()
        }
        self._ratios: dict[tuple[str, str], list[float]] = defaultdict(list)

    def trial(self, params: Params, has_features: bool = False) -> float:
        """Seconds. `params` are in full, here and below."""
        return self._expected(params, has_features) * self._correction(params)

    def network(self, params: Params) -> float:
        return self.trial(params) / self._folds

    def testing(self, params: Params) -> float:
        """Seconds for one network to score the test split."""
        work = self._size(params).forward * len(self._runner.splits.test)
        return (_SECONDS_TO_BUILD + work / self._speed.inference) * self._correction(params)

    def parameters(self, params: Params) -> int:
        """Without the head's, so never too many."""
        return self._size(params).parameters

    def most_steps(self, params: Params, epochs: float) -> int:
        training_images = len(self._runner.splits.folds[0][0])
        return math.ceil(epochs * max(round(training_images / params["batch_size"]), 1))

    def learn(self, params: Params, has_features: bool, seconds: float) -> None:
        if (expected := self._expected(params, has_features)) > _TELLING_SECONDS:
            self._ratios[family(params)].append(seconds / expected)

    def _correction(self, params: Params) -> float:
        """By its own family; failing that by the others, which tell of the machine."""
        ratios = self._ratios.get(family(params)) or [r for e in self._ratios.values() for r in e]
        return statistics.median(ratios[-5:]) if ratios else 1.0

    def _expected(self, params: Params, has_features: bool) -> float:
        size, speed, splits = self._size(params), self._speed, self._runner.splits
        if params["kind"] == HEAD:
            count = len(splits.development)
            channels = sum(self._channels[params["backbone"]][: params["depths"]])
            side = min(count, columns := channels * _COLUMNS_A_CHANNEL[params["pooling"]])
            ridge = 2 * count * side * columns + (len(splits.folds) + 1) * side**3 / 4
            features = 0 if has_features else count * size.forward
            return float(
                _SECONDS_TO_BUILD * (1 + 3 * bool(features)) + (ridge + features) / speed.inference
            )
        steps = min(params["steps"], self.most_steps(params, self._runner.max_epochs))
        work = params["batch_size"] * size.training + size.update
        training = steps * (work / speed.training + _SECONDS_A_STEP)
        scoring = len(splits.folds[0][1]) * size.forward / speed.inference
        return float(self._folds * (_SECONDS_TO_BUILD + training + scoring))

    def _size(self, params: Params) -> _Size:
        data, update = self._runner.data, 0.0
        if params["kind"] == SCRATCH:
            side, forward, parameters = min(params["resolution"], data.size), 0.0, 0
            for block in scratch_blocks(params, data.channels, side):
                weights = block.channels * block.width * block.kernel**2
                forward += block.side**2 * (weights + _AN_ACTIVATION * block.width)
                parameters += weights
                update += (_A_WEIGHT + _MUON * block.width) * weights
            trained = forward
        else:
            backbone, side = self._runner.recipe.backbones[params["backbone"]], params["resolution"]
            is_head = params["kind"] == HEAD
            end = (
                depth_end(backbone, params["depths"])
                if is_head
                else backbone.kept(params["dropped"])
            )
            stages = self._stages[params["backbone"]][:end]
            scale = (side / backbone.size) ** (_SMALL_MAPS if side < backbone.size else 2)
            works = [work * scale for work, _ in stages]
            forward, parameters = sum(works), sum(count for _, count in stages)
            update = _A_WEIGHT * parameters
            trained = sum(works[backbone.cut_at(params.get("frozen", 1.0)) :])
        views = 1 + bool(params.get("mirror"))
        pixels = _A_PIXEL * data.channels * side**2
        return _Size(views * forward, forward + 2 * trained + pixels, parameters, update)


def _stages_of(backbone: Backbone) -> list[tuple[float, int]]:
    """Each stage's work for one image, and its parameters."""
    output, stages = torch.zeros(1, 3, backbone.size, backbone.size), []
    slowness = _ATTENTION if backbone.stage_rate < 1 else 1.0
    for stage in backbone.stages:
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            output = stage(output)
        activations = output.numel() if isinstance(output, torch.Tensor) else 0
        work = counter.get_total_flops() / 2 * slowness + _AN_ACTIVATION * activations
        stages.append((work, count_parameters(stage)))
    return stages
