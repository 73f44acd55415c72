"""Trainings of any kind that give out-of-fold logits, at their last step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ctbade_tune.core.checks import check_among, check_between, check_whole
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.space import configuration_key
from ctbade_tune.files import replacing
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.blend import HEAD, Blend, BlendedEnsemble, member_network
from ctbade_tune.vision.models.cost import cost_of_model
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier, Member
from ctbade_tune.vision.models.probe import DEPTHS, POOLINGS, depth_end
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.training.auto.folds import scored_folds
from ctbade_tune.vision.training.auto.recipe import Auto
from ctbade_tune.vision.training.auto.ridge import Linear, fit_ridge
from ctbade_tune.vision.training.auto.space import used_by_its_kind
from ctbade_tune.vision.training.fitting import Fit
from ctbade_tune.vision.training.runner import Trained, TrainingRunner

LOGITS, NETWORKS = "out-of-fold.npy", "networks.pt"

_ARCHITECTURE = (
    "kind",
    "backbone",
    "resolution",
    "depths",
    "dropped",
    "depth",
    "width",
    "kernel",
    "mirror",
)


@dataclass(frozen=True, eq=False)
class FoldRunner(TrainingRunner):
    """Its logits have a row for each of `splits.validation`, and NaN in the folds not trained.

    A head has two members, without the backbone's weights: the one fitted to all the images, then
    the mean of the folds' own.
    """

    recipe: Auto

    @cached_property
    def scored_folds(self) -> int:
        return scored_folds(self.data, self.splits)

    @cached_property
    def fold_of_row(self) -> np.ndarray:
        sizes = [len(held_out) for _, held_out in self.splits.folds]
        return np.repeat(np.arange(len(sizes)), sizes)

    def train(
        self,
        params: Mapping[str, Any],
        seed: int,
        report: Callable[[float, int], None] | None = None,
    ) -> Trained:
        full = self.in_full(params)
        if full["kind"] == HEAD:
            trained = self._heads(full)
        else:
            trained = self.train_folds(full, seed, range(self.scored_folds))
        return trained._replace(score=self.score(trained.logits))

    def train_folds(self, params: Mapping[str, Any], seed: int, folds: Sequence[int]) -> Trained:
        """A network for each."""
        full, device = self.in_full(params), self._device()
        pace, feed, members = self.allowance.begin(full), self.recipe.feed(full, device), []
        logits = np.full((len(self.fold_of_row), len(self.data.classes)), np.nan)
        steps = 0
        with seeded(seed, device.where):
            for done, fold in enumerate(folds):
                rows, held_out = self.splits.folds[fold]
                network, part = self.recipe.build(full), pace.part(len(folds) - done)
                fit = Fit(
                    network, feed, full, self.data.labels, rows, self.max_epochs, device, part
                )
                while not fit.done:
                    fit.train_epoch()
                found = fit.logits(held_out)
                if not np.isfinite(found).all():
                    raise FloatingPointError("the training diverged to NaN")
                logits[self.fold_of_row == fold] = found
                members.append(Member(full, fit.weights()))
                steps += fit.steps_done
        return Trained(math.nan, members, logits, steps_done=steps / len(folds))

    def _heads(self, params: Params) -> Trained:
        backbone = self.recipe.backbones[params["backbone"]].at(params["resolution"])
        # Without its features a head is nothing, so only the deadline stops it.
        pace = self.allowance.until_the_deadline()
        device, depths = Device.choose(self.device), params["depths"]
        stored, blocks = self.recipe.features.get(backbone, depths, device, pace)
        blocks = [each for each in blocks if each.depth <= depths]
        poolings = POOLINGS[: POOLINGS.index(params["pooling"]) + 1]
        wanted = [each.pooling in poolings for each in blocks]
        columns = np.flatnonzero(np.repeat(wanted, [each.width for each in blocks]))
        features, rows = torch.from_numpy(stored.take(columns, axis=1)), self.splits.development
        if not features.isfinite().all():
            raise FloatingPointError(f"{backbone.name} gives features that are not finite")
        held_out = [rows.searchsorted(each) for _, each in self.splits.folds]
        whole, *heads = fit_ridge(
            features, self.data.labels[rows], [rows[:0], *held_out], params["ridge"]
        )
        logits = [features[at] @ w.T + b for at, (w, b) in zip(held_out, heads, strict=True)]
        mean = Linear(*(torch.stack(each).mean(0) for each in zip(*heads, strict=True)))
        members = []
        for head in whole, mean:
            weight = torch.zeros(len(head.weight), sum(each.width for each in blocks))
            weight[:, columns] = head.weight
            members.append(Member(params, {"head.weight": weight, "head.bias": head.bias}))
        return Trained(math.nan, members, torch.cat(logits).double().numpy())

    def cost(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Of one network."""
        full, data, device = self.in_full(params), self.data, Device.choose(self.device)
        key = configuration_key({name: full.get(name) for name in _ARCHITECTURE})
        if key not in self.recipe.costs:
            with seeded(0):
                shape = data.channels, data.size, len(data.classes)
                network = member_network(full, self.recipe.backbones, *shape)
            alone = BlendedEnsemble([device.place(network)], [1.0], device).eval()
            self.recipe.costs[key] = cost_of_model(alone, data.images.shape[1:], device)
        return self.recipe.costs[key]

    def score(self, logits: Floats) -> float:
        scored = self.fold_of_row < self.scored_folds
        labels = self.data.labels[self.splits.validation][scored]
        return SEARCH_METRICS[self.metric](labels, softmax(self.aligned(logits)[scored], axis=1))

    def aligned(self, logits: Floats) -> Floats:
        """Each fold's network leans toward some class. Here all lean as their mean does."""
        centred = logits - logits.mean(axis=1, keepdims=True)
        folds = [self.fold_of_row == fold for fold in range(len(self.splits.folds))]
        labels, classes = self.data.labels[self.splits.validation], range(logits.shape[1])
        # By class, since patients cannot be dealt out evenly.
        leanings = np.array(
            [np.mean([centred[at & (labels == c)].mean(0) for c in classes], 0) for at in folds]
        )
        return np.asarray(centred - (leanings - np.nanmean(leanings, axis=0))[self.fold_of_row])

    def classifier(self, members: list[Member]) -> Classifier:
        """Of one trial's members."""
        members = members[: 1 if members[0].params["kind"] == HEAD else None]
        return self.blended(members, [1 / len(members)] * len(members))

    def blended(self, members: Sequence[Member], weights: Sequence[float]) -> Classifier:
        data, names = self.data, {each.params.get("backbone") for each in members}
        backbones = {name: each for name, each in self.recipe.backbones.items() if name in names}
        return Classifier(
            data.classes,
            data.size,
            data.channels,
            [Member(params, self._pretrained(params) | own) for params, own in members],
            synthetic=data.synthetic,
            device=self.device,
            reading=data.reading,
            blend=Blend(backbones, tuple(map(float, weights))),
        )

    def _pretrained(self, params: Params) -> dict[str, Tensor]:
        backbone = self.recipe.backbone(params)
        if backbone is None or params["kind"] != HEAD:
            return {}
        stages = backbone.stages[: depth_end(backbone, params["depths"])]
        return dict(stages.state_dict(prefix="features.stages."))

    def save(self, trained: Trained, folder: Path) -> None:
        with replacing(folder / NETWORKS) as partial, partial.open("wb") as file:
            torch.save([tuple(member) for member in trained.members], file)
        np.save(folder / LOGITS, trained.logits)

    def load(self, folder: Path, weights: bool = True) -> Trained | None:
        """Its score is left out, and without `weights` its members are."""
        if not ((folder / LOGITS).exists() and (folder / NETWORKS).exists()):
            return None
        stored = torch.load(folder / NETWORKS, "cpu", weights_only=True) if weights else []
        return Trained(math.nan, [Member(*each) for each in stored], np.load(folder / LOGITS))

    def stored_members(self, folder: Path) -> list[Member] | None:
        trained = self.load(folder)
        return trained.members if trained else None

    def completed(self, params: Mapping[str, Any]) -> Params:
        """As `in_full`, without its slow checks."""
        return used_by_its_kind({**self.defaults, **params})

    def in_full(self, params: Mapping[str, Any]) -> Params:
        given = {name: value for name, value in params.items() if name != "optimizer"}
        return used_by_its_kind(super().in_full(given))

    def _check(self, name: str, value: Any) -> None:
        if name == "kind":
            check_among(name, value, self.recipe.space[name].describe()["values"])
        elif name == "pooling":
            check_among(name, value, POOLINGS)
        elif name == "depths":
            check_whole(name, value or 0)
            check_between(name, value, 1, DEPTHS)
        elif name in ("resolution", "steps"):
            check_whole(name, value or 0)
        elif name == "ridge":
            check_between(name, value, 1e-9, math.inf)
        else:
            super()._check(name, value)
