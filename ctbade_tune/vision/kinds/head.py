"""This kind fits a ridge regression to a frozen backbone's features at several depths."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from ctbade_tune.core.checks import check_among, check_between, check_whole
from ctbade_tune.core.parameters import Choice, Float, Int, Ints, Mask, Params
from ctbade_tune.vision.kinds.base import SECONDS_TO_BUILD, Kind, Size, Speed
from ctbade_tune.vision.kinds.descent import of_a_case
from ctbade_tune.vision.kinds.pretrained import backbone_of, backbone_words, stage_costs
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.members import Backbones, Member, Weights
from ctbade_tune.vision.models.networks import MemberNetwork, Resize, Shape
from ctbade_tune.vision.models.probe import (
    DEPTHS,
    POOLINGS,
    Block,
    PooledFeatures,
    Probe,
    depth_end,
    feature_stages,
    pool,
)
from ctbade_tune.vision.models.slicing import Slicing
from ctbade_tune.vision.training.cache import Extraction
from ctbade_tune.vision.training.context import Folds, Report, Training, TrainingContext
from ctbade_tune.vision.training.ridge import Linear, fit_ridge, solver_of

_COLUMNS_A_CHANNEL = dict(zip(POOLINGS, (1, 2, 3, 7), strict=True))

_blocks: WeakKeyDictionary[Backbone, list[Block]] = WeakKeyDictionary()


def _check_depths(name: str, value: Any) -> None:
    check_whole(name, value or 0)
    check_between(name, value, 1, DEPTHS)


def _check_axes(name: str, value: Any) -> None:
    if value not in (1, 3):
        raise ValueError(f"{name}={value!r} must be 1 or 3")


class Head(Kind):
    """A head is fitted for every fold and a refit at once. The folds' heads are then averaged."""

    name = "head"
    uses_backbone = is_cheap = True
    ranges = {
        "depths": Int(2, DEPTHS),
        "pooling": Choice(POOLINGS, ordered=True),
        "ridge": Float(3e-3, 30.0, log=True),
    }
    defaults = {"depths": DEPTHS - 1, "pooling": "quadrants", "ridge": 0.3}
    stack_ranges = {"axes": Choice([1, 3], ordered=True)}
    stack_defaults = {"axes": 1}
    checks = {
        "depths": _check_depths,
        "axes": _check_axes,
        "pooling": lambda name, value: check_among(name, value, POOLINGS),
        "ridge": lambda name, value: check_between(name, value, 1e-9, math.inf),
    }
    architecture = "depths", "axes"
    time_share = 0.36

    def describe(self, params: Params) -> str:
        return "a head on {}{}".format(*backbone_words(params))

    def train(
        self, context: TrainingContext, params: Params, folds: Folds, report: Report | None
    ) -> Training:
        features, is_used = _features(context, params)
        rows = context.splits.development
        held_out = [rows.searchsorted(own) for _, own in context.splits.folds]
        whole, *heads = _fitted(context, features, [rows[:0], *held_out], params["ridge"])
        parts = [features[at] @ w.T + b for at, (w, b) in zip(held_out, heads, strict=True)]
        outputs = torch.cat(parts).double().numpy()
        if report:
            report(context.score(outputs), 1)

        def member(head: Linear, coefficient: float) -> Member:
            weight = torch.zeros(len(head.weight), len(is_used))
            weight[:, torch.from_numpy(is_used)] = head.weight
            return Member(
                self, params, {"head.weight": weight, "head.bias": head.bias}, coefficient
            )

        refit, mean = member(whole, 1.0), self.merge([member(h, 1 / len(heads)) for h in heads])
        return Training([refit if folds is None else mean], outputs, [refit])

    def size(self, context: TrainingContext, params: Params) -> Size:
        backbone = context.backbones[params["backbone"]]
        end = depth_end(backbone, params["depths"])
        works, parameters = stage_costs(backbone, params["resolution"], end)
        return of_a_case(Size(parameters, sum(works)), context, params)

    def seconds(
        self, context: TrainingContext, params: Params, speed: Speed, is_cached: bool
    ) -> float:
        backbone, count = context.backbones[params["backbone"]], len(context.fold_of_row)
        ends = (depth_end(backbone, depth) for depth in range(1, params["depths"] + 1))
        columns = sum(backbone.widths[end] for end in ends) * _COLUMNS_A_CHANNEL[params["pooling"]]
        columns *= context.slicing(params).statistics
        side = min(count, columns)
        ridge = 2 * count * side * columns + (len(context.splits.folds) + 1) * side**3 / 4
        seconds = SECONDS_TO_BUILD + ridge / speed.solving
        if not is_cached:
            extracting = count * self.size(context, params).predicting / speed.inference
            seconds += 3 * SECONDS_TO_BUILD + extracting
        return float(seconds)

    def networks_in_trial(self, context: TrainingContext) -> int:
        return 1

    def features(self, params: Params) -> frozenset[Hashable]:
        return frozenset((self.merge_key(params), depth) for depth in range(params["depths"]))

    def follow_ups(self, params: Params) -> list[Params]:
        # The best penalty differs thirtyfold between sets.
        others: list[Params] = [{"ridge": float(f"{params['ridge'] * f:.2g}")} for f in (1 / 6, 6)]
        shallower = {"depths": DEPTHS - 1, "pooling": "centre"}
        return [*others, shallower] if params["depths"] == DEPTHS else others

    def network(self, params: Params, backbones: Backbones, shape: Shape) -> Probe:
        backbone = backbone_of(params, backbones)
        features = PooledFeatures(backbone, shape.size, params["depths"])
        return Probe(features, shape.outputs, Slicing.of(params, shape.depth))

    def pretrained_weights(self, params: Params, backbones: Backbones) -> Weights:
        backbone = backbone_of(params, backbones)
        stages = backbone.stages[: depth_end(backbone, params["depths"])]
        return dict(stages.state_dict(prefix="features.stages."))

    def split(
        self, networks: Sequence[MemberNetwork], params: Params, backbones: Backbones
    ) -> tuple[nn.Module, list[nn.Module]]:
        probes = cast(Sequence[Probe], networks)
        deepest = max(probes, key=lambda probe: probe.head.in_features).features
        for probe in probes:
            probe.features = deepest
        return deepest, [_Branch(probe) for probe in probes]

    def merge_key(self, params: Params) -> Hashable:
        return self.name, *map(params.get, ("backbone", "resolution", "slices", "axes"))

    def merge(self, members: Sequence[Member]) -> Member:
        """Add the heads up. One of fewer depths has no weights for the last columns."""
        deepest = max(members, key=lambda member: member.params["depths"])
        total = {n: torch.zeros_like(deepest.weights[n]) for n in ("head.weight", "head.bias")}
        for member in members:
            for name, summed in total.items():
                own = member.weights[name]
                summed[..., : own.shape[-1]] += member.coefficient * own
        return Member(self, deepest.params, total)


def _features(context: TrainingContext, params: Params) -> tuple[Tensor, Mask]:
    """Return the features that a head uses, and which of its network's columns those are."""
    backbone, size = backbone_of(params, context.backbones), context.data.size
    if backbone not in _blocks:
        _blocks[backbone] = PooledFeatures(backbone, size, DEPTHS).blocks
    blocks = [b for b in _blocks[backbone] if b.end <= depth_end(backbone, params["depths"])]
    poolings = POOLINGS[: POOLINGS.index(params["pooling"]) + 1]

    def stages(count: int) -> nn.Sequential:
        first, *others = feature_stages(backbone, count)
        return nn.Sequential(nn.Sequential(Resize(size, backbone.size), first), *others)

    slicing = context.slicing(params)
    name = f"pooled {params['backbone']} {backbone.size} {slicing}"
    extraction = Extraction(
        name, backbone.size, stages, lambda output, _: pool([output]), slicing=slicing
    )
    # Without its features a head is nothing, so only the deadline stops it.
    pace, ends = context.allowance.until_the_deadline(), sorted({block.end for block in blocks})
    stored = context.cache.get(extraction, ends, context.device, pace)
    widths = [block.width * slicing.statistics for block in blocks]
    is_used = np.repeat([block.pooling in poolings for block in blocks], widths)
    end_of_column = np.repeat([block.end for block in blocks], widths)
    parts = [
        array[0].compress(is_used[end_of_column == end], axis=1)
        for end, array in zip(ends, stored, strict=True)
    ]
    features = torch.from_numpy(np.concatenate(parts, axis=1))
    if not features.isfinite().all():
        raise FloatingPointError(f"{backbone.name} gives features that are not finite")
    return features, is_used


def _fitted(
    context: TrainingContext, features: Tensor, held_out: list[Ints], penalty: float
) -> list[Linear]:
    """Fit the ridge on the training device, or on the CPU if that has no room for it."""
    labels, solver = context.data.labels[context.splits.development], solver_of(context.device)
    problem = context.target.encoded(labels), context.target.weights(labels), held_out, penalty
    if solver.is_accelerator:
        with suppress(MemoryError):
            return solver.persist(
                lambda: fit_ridge(features.to(solver.where), *problem), lambda: False
            )
    return fit_ridge(features, *problem)


class _Branch(nn.Module):
    def __init__(self, probe: Probe) -> None:
        super().__init__()
        self.probe = probe

    def forward(self, features: Tensor) -> Tensor:
        return self.probe.classify(features)

    def by_slice(self, features: Tensor) -> Tensor:
        return self.probe.by_slice(features)
