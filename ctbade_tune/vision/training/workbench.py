"""Single trainings on one data set: what trials, finalists and retrainings all run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from ctbade_tune.checks import check_among, check_between, check_whole
from ctbade_tune.parameters import Choice, Floats, Parameter, Params
from ctbade_tune.space import Space
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.model import Classifier, Member
from ctbade_tune.vision.models.networks import choose_device
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.training.fitting import Fit
from ctbade_tune.vision.training.recipes import Recipe

_SHARES = ("frozen", "dropped", "dropout", "augmentation", "label_smoothing")
_COUNTS = ("depth", "width", "kernel", "batch_size")
_PROBE = 8  # images that show whether a network still gives numbers


class Trained(NamedTuple):
    """One training at its best epoch: a network for each fold, and their validation outputs."""

    score: float
    members: list[Member]
    logits: Floats


@dataclass(frozen=True, eq=False)
class Workbench:
    """A trainer's data and settings, without its part in a study."""

    data: ImageSet
    splits: Splits
    recipe: Recipe
    backbone: Backbone | None
    defaults: Params
    max_epochs: int
    metric: str
    device: str | None

    def prepare(self, space: Mapping[str, Parameter]) -> None:
        """Check the space, and compute what all its trainings share."""
        self.recipe.prepare(self.options_of(space), choose_device(self.device))

    def train(
        self,
        params: Mapping[str, Any],
        seed: int,
        report: Callable[[float, int], None] | None = None,
    ) -> Trained:
        """All folds advance together, so that a poor trial is stopped in all of them at once."""
        full, device = self._ready(params)
        labels, folds = self.data.labels, self.splits.folds
        best = Trained(-math.inf, [], np.empty(0))
        with seeded(seed, device):
            fits = [
                Fit(self.recipe, full, labels, rows, self.max_epochs, device) for rows, _ in folds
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
                if score >= best.score:
                    best = Trained(score, [Member(full, fit.weights()) for fit in fits], logits)
                if report:
                    report(score, epoch)
        return best

    def train_on_all(self, params: Mapping[str, Any], seed: int) -> Trained:
        """Train on the training and validation images together, to the last epoch."""
        full, device = self._ready(params)
        rows = self.splits.development
        with seeded(seed, device):
            fit = Fit(self.recipe, full, self.data.labels, rows, self.max_epochs, device)
            for _ in range(self.max_epochs):
                fit.train_epoch()
        if not np.isfinite(fit.logits(self.splits.validation[:_PROBE])).all():
            raise FloatingPointError("the training diverged to NaN")
        return Trained(math.nan, [Member(full, fit.weights())], np.empty(0))

    def score(self, logits: Floats) -> float:
        labels = self.data.labels[self.splits.validation]
        return SEARCH_METRICS[self.metric](labels, softmax(logits, axis=1))

    def classifier(self, members: list[Member]) -> Classifier:
        data = self.data
        model = Classifier(data.classes, data.size, data.channels, members, self.backbone)
        return replace(model, synthetic=data.synthetic, device=self.device, reading=data.reading)

    def _ready(self, params: Mapping[str, Any]) -> tuple[Params, Any]:
        self.prepare({name: Choice([value]) for name, value in {**self.defaults, **params}.items()})
        return {**self.defaults, **params}, choose_device(self.device)

    def options_of(self, space: Mapping[str, Parameter]) -> dict[str, list[Any]]:
        """Values that span each parameter, checked for sense."""
        options = {name: [value] for name, value in self.defaults.items()}
        for name, parameter in Space(space).parameters.items():
            check_among("ImageTrainer parameter", name, self.defaults)
            spread = np.linspace(0, 1, min(parameter.levels, 100) or 100)
            options[name] = [parameter.decode(float(unit)) for unit in spread]
            for value in options[name]:
                if name == "optimizer":
                    check_among(name, value, ("adamw", "sgd"))
                elif name in _COUNTS:
                    check_whole(name, value or 0)
                elif name != "mirror":
                    check_between(name, value, 0, 1 if name in _SHARES else math.inf)
        return options
