"""Single trainings on one data set: what trials, finalists and retrainings all run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from ctbade_tune.core.checks import check_among, check_between, check_whole
from ctbade_tune.core.parameters import Choice, Floats, Parameter, Params
from ctbade_tune.core.space import Space
from ctbade_tune.vision.data.fingerprints import write_fingerprints
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.export.mlflow_model import export
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.cost import cost_of
from ctbade_tune.vision.models.description import DESCRIPTION, Description
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.loading import read_model
from ctbade_tune.vision.models.model import Classifier, Member
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.training.fitting import OPTIMIZERS, Fit
from ctbade_tune.vision.training.pace import Allowance
from ctbade_tune.vision.training.recipes import Options, Recipe

_SHARES = ("frozen", "dropped", "dropout", "augmentation", "label_smoothing", "erasing")
_COUNTS = ("depth", "width", "kernel", "batch_size")
_SWITCHES = ("mirror", "shading", "both_ways")
_SAMPLE = 100
_LOGITS, _LAST = "validation.npy", "last-epoch.npz"


class LastEpoch(NamedTuple):
    """Logits after the last epoch, which is where a refit ends."""

    validation: Floats
    learnt: Floats  # of a fixed sample of training images


class Trained(NamedTuple):
    """One training: a network for each fold, and their validation outputs."""

    score: float
    members: list[Member]
    logits: Floats
    last: LastEpoch | None = None  # None if a stored training lacks it
    steps_done: float | None = None  # by a network, where the clock can cut its `steps` short

    def outputs(self, for_refit: bool) -> Floats:
        return self.last.validation if for_refit and self.last else self.logits


@dataclass(frozen=True, eq=False)
class TrainingRunner:
    """A trainer's data and settings, without its part in a study."""

    data: ImageSet
    splits: Splits
    recipe: Recipe
    defaults: Params
    max_epochs: int
    metric: str
    device: str | None
    mixed_precision: bool
    allowance: Allowance = field(default_factory=Allowance)
    keeps_best_epoch: bool = False  # else the last, whose score is not the luckiest of many

    def warm_up(self, space: Mapping[str, Parameter]) -> None:
        """Compute what all the trainings of this space share."""
        self.recipe.warm_up(self.options_of(space), self._device())

    def train(
        self,
        params: Mapping[str, Any],
        seed: int,
        report: Callable[[float, int], None] | None = None,
    ) -> Trained:
        """All folds advance together, so that a poor trial is stopped in all of them at once."""
        full, device = self.in_full(params), self._device()
        feed, folds = self.recipe.feed(full, device), self.splits.folds
        kept, pace = Trained(-math.inf, [], np.empty(0)), self.allowance.begin()
        with seeded(seed, device.where):
            fits = [
                Fit(
                    self.recipe.build(full),
                    feed,
                    full,
                    self.data.labels,
                    rows,
                    self.max_epochs,
                    device,
                    pace,
                )
                for rows, _ in folds
            ]
            for epoch in range(1, self.max_epochs + 1):
                outputs = []
                for fit, (_, held_out) in zip(fits, folds, strict=True):
                    fit.train_epoch()
                    outputs.append(fit.logits(held_out))
                logits = np.concatenate(outputs)
                if not np.isfinite(logits).all():
                    raise FloatingPointError(f"the training diverged to NaN in epoch {epoch}")
                score = self.score(logits)
                done = epoch == self.max_epochs or all(fit.done for fit in fits)
                if score >= kept.score if self.keeps_best_epoch else done:
                    kept = Trained(score, [Member(full, fit.weights()) for fit in fits], logits)
                if report:
                    report(score, epoch)
                if done:
                    break
        return kept._replace(last=LastEpoch(logits, self._learnt(fits)))

    def train_on_all(self, params: Mapping[str, Any], seed: int) -> Trained:
        """Train on the training and validation images together, to the last epoch."""
        full, device = self.in_full(params), self._device()
        feed, rows = self.recipe.feed(full, device), self.splits.development
        with seeded(seed, device.where):
            network, pace = self.recipe.build(full), self.allowance.begin()
            fit = Fit(network, feed, full, self.data.labels, rows, self.max_epochs, device, pace)
            for _ in range(self.max_epochs):
                fit.train_epoch()
        if not np.isfinite(learnt := self._learnt([fit])).all():
            raise FloatingPointError("the training diverged to NaN")
        none = np.empty(0)
        return Trained(math.nan, [Member(full, fit.weights())], none, LastEpoch(none, learnt))

    def _learnt(self, fits: list[Fit]) -> Floats:
        rows, count = self.splits.folds[0][0], len(self.data.classes)
        classes = [rows[self.data.labels[rows] == label] for label in range(count)]
        sample = np.concatenate([own[spread(len(own), _SAMPLE // count + 1)] for own in classes])
        return np.asarray(np.mean([fit.logits(sample) for fit in fits], axis=0))

    def cost(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Of the model that a training with these parameters would give."""
        full = self.in_full(params)
        with seeded(0):
            network = self.recipe.build(full)
        one = cost_of(network, self.data.images.shape[1:], Device.choose(self.device))
        return {name: value * len(self.splits.folds) for name, value in one.items()}

    def score(self, logits: Floats) -> float:
        labels = self.data.labels[self.splits.validation]
        return SEARCH_METRICS[self.metric](labels, softmax(logits, axis=1))

    def classifier(self, members: list[Member]) -> Classifier:
        """`members` share their backbone."""
        data, backbone = self.data, self.recipe.backbone(members[0].params)
        model = Classifier(data.classes, data.size, data.channels, members, backbone)
        return replace(model, synthetic=data.synthetic, device=self.device, reading=data.reading)

    def export(self, model: Classifier, folder: Path) -> None:
        """As the study's model, which knows its training images again."""
        export(model, folder)
        write_fingerprints(self.data.thumbnails[self.splits.development], folder)

    def save(self, trained: Trained, folder: Path) -> None:
        np.save(folder / _LOGITS, trained.logits)
        if trained.last:
            np.savez(folder / _LAST, **trained.last._asdict())
        self.classifier(trained.members).save(folder)

    def load(self, folder: Path, weights: bool = True) -> Trained | None:
        """What `save` wrote, if it is there."""
        if not ((folder / _LOGITS).exists() and (folder / DESCRIPTION).exists()):
            return None
        logits = np.load(folder / _LOGITS)
        score = self.score(logits) if logits.size else math.nan
        last = None
        if (folder / _LAST).exists():
            with np.load(folder / _LAST) as stored:
                last = LastEpoch(**stored)
        bare = [Member(params, {}) for params in Description.read(folder).members]
        return Trained(score, read_model(folder)[0].members if weights else bare, logits, last)

    def stored_members(self, folder: Path) -> list[Member] | None:
        return read_model(folder)[0].members if (folder / DESCRIPTION).exists() else None

    def options_of(self, space: Mapping[str, Parameter]) -> Options:
        """Values that span each parameter, checked for sense."""
        options = {name: [value] for name, value in self.defaults.items()}
        for name, parameter in Space(space).parameters.items():
            check_among("ImageTrainer parameter", name, self.recipe.defaults | self.defaults)
            spread = np.linspace(0, 1, min(parameter.levels, 100) or 100)
            options[name] = [parameter.decode(float(unit)) for unit in spread]
            for value in options[name]:
                self._check(name, value)
        return options

    def _check(self, name: str, value: Any) -> None:
        if name == "optimizer":
            check_among(name, value, OPTIMIZERS)
        elif name == "backbone" and isinstance(given := self.recipe.space.get(name), Choice):
            check_among(name, value, given.values)
        elif name in _COUNTS:
            check_whole(name, value or 0)
        elif name not in _SWITCHES:
            check_between(name, value, 0, 1 if name in _SHARES else math.inf)

    def in_full(self, params: Mapping[str, Any]) -> Params:
        full = {**self.defaults, **params}
        self.options_of({name: Choice([value]) for name, value in full.items()})
        return full

    def _device(self) -> Device:
        return Device.choose(self.device, self.mixed_precision)
