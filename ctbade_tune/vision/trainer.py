"""`ImageTrainer`, the Trainer adapter: a trial's parameters in, a validation score out."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from ctbade_tune.checks import check_among, check_between, check_whole
from ctbade_tune.parameters import Choice, Floats, Parameter, Params
from ctbade_tune.result import Result
from ctbade_tune.space import Space
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.backbones import Backbone, BackboneSource
from ctbade_tune.vision.fitting import Fit
from ctbade_tune.vision.imageset import ImageSet
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.mlflow_model import export
from ctbade_tune.vision.model import DESCRIPTION, Classifier, Member, read_model
from ctbade_tune.vision.networks import choose_device
from ctbade_tune.vision.randomness import seeded
from ctbade_tune.vision.reading.loading import load_images
from ctbade_tune.vision.recipes import TRANSFERS, FromScratch, Recipe
from ctbade_tune.vision.splits import make_splits

_SHARES = ("frozen", "dropped", "dropout", "augmentation", "label_smoothing")
_COUNTS = ("depth", "width", "kernel", "batch_size")
_PROBE = 8  # images that show whether a network still gives numbers


class Trained(NamedTuple):
    """One training at its best epoch: a network for each fold, and their validation outputs."""

    score: float
    members: list[Member]
    logits: Floats


class ImageTrainer:
    """A training function for `tune`, with a space of its own. It never reads the test split.

    Args:
        data: an `ImageSet`, or a source for `load_images`.
        space: replaces `self.space`. What a space leaves out is taken from `self.defaults`.
        max_epochs: by default 20 from scratch; with a backbone 4, or 8 for "scans".
        metric: "auc", "accuracy" or "balanced_accuracy", on the validation images.
        backbone: a torchvision name, a module, or "file.py:function" that returns one.
        weights: a local file for the backbone, in place of torchvision's download.
        transfer: how the backbone is trained. "general" keeps it whole; "scans", for CT and X-ray
            images, leaves out its last stages and trains longer on larger images.
        folds: score by grouped k-fold validation over the training and validation images.
        split_seed: for the splits that the data does not give.
        device: by default CUDA, MPS or the CPU, whichever the process that trains has.
    """

    direction = "maximize"

    def __init__(
        self,
        data: ImageSet | str | os.PathLike[str],
        *,
        space: Mapping[str, Parameter] | None = None,
        max_epochs: int | None = None,
        metric: str = "auc",
        backbone: BackboneSource | None = None,
        weights: str | os.PathLike[str] | None = None,
        transfer: str = "general",
        folds: int | None = None,
        split_seed: int = 0,
        device: str | None = None,
    ) -> None:
        check_whole("max_epochs", max_epochs)
        check_among("metric", metric, SEARCH_METRICS)
        if weights and backbone is None:
            raise ValueError(f"weights={weights!r} needs backbone=, the network they are for")
        choose_device(device)
        size = usual_size(backbone, transfer)
        self.data = data if isinstance(data, ImageSet) else load_images(data, size)
        self.splits = make_splits(self.data, folds, split_seed)
        self.metric, self._device, self._transfer = metric, device, transfer
        self._backbone = None if backbone is None else Backbone(backbone, self.data.size, weights)
        self._recipe: Recipe = FromScratch(self.data)
        if self._backbone:
            self._recipe = TRANSFERS[transfer](self.data, self._backbone, self.splits.development)
        self.max_epochs = max_epochs or self._recipe.epochs
        self.defaults = dict(self._recipe.defaults)
        self.space = dict(self._recipe.space if space is None else space)
        self._options_of(self.space)

    @property
    def fingerprint(self) -> dict[str, Any]:
        """What a resumed study must find unchanged."""
        data, splits = self.data, self.splits
        sides = [part.tolist() for part in (splits.test, *(held for _, held in splits.folds))]
        return {
            "the data set": f"{len(data)} images of {data.classes}, digest {data.digest}",
            "the image size": f"{data.size} px, {data.channels} channels",
            "the splits": hashlib.sha256(repr(sides).encode()).hexdigest()[:16],
            "the backbone": self._backbone and self._backbone.digest(),
            "the metric": self.metric,
            "the trainer's max_epochs": self.max_epochs,
            # Only where it is not the default, which stored studies do not name.
            **({} if self._transfer == "general" else {"the transfer": self._transfer}),
        }

    def prepare(self, space: Mapping[str, Parameter]) -> None:
        """`tune` calls this first: check the space, and compute what all trials share."""
        self._recipe.prepare(self._options_of(space), choose_device(self._device))

    def __call__(self, params: Mapping[str, Any], trial: Trial | None = None) -> float:
        """Train, report each epoch, and keep the best epoch's weights in `trial.directory`."""
        if trial is None:
            return self._train(params, 0).score
        trained = self._train(params, trial.seed, trial.report)
        self._classifier(trained.members).save(trial.directory)
        return trained.score

    def conclude(self, result: Result) -> tuple[dict[str, str], dict[str, float]]:
        """`tune` calls this last: the best trial's network becomes the study's model."""
        if (result.best_directory / DESCRIPTION).exists():
            members = read_model(result.best_directory)[0].members
        else:  # the best trial was copied from another study, or its files were not kept
            members = self._train(result.best_params, result.seed).members
        export(self._classifier(members), result.run_dir / "model")
        return {"model": "model"}, {}

    def _train(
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
                Fit(self._recipe, full, labels, rows, self.max_epochs, device) for rows, _ in folds
            ]
            for epoch in range(1, self.max_epochs + 1):
                outputs = []
                for fit, (_, held_out) in zip(fits, folds, strict=True):
                    fit.train_epoch()
                    outputs.append(fit.logits(held_out))
                logits = np.concatenate(outputs)
                if not np.isfinite(logits).all():
                    raise FloatingPointError(f"the training diverged to NaN in epoch {epoch}")
                score = self._score(logits)
                if score >= best.score:
                    best = Trained(score, [Member(full, fit.weights()) for fit in fits], logits)
                if report:
                    report(score, epoch)
        return best

    def _train_on_all(self, params: Mapping[str, Any], seed: int) -> Trained:
        """Train on the training and validation images together, to the last epoch."""
        full, device = self._ready(params)
        rows = self.splits.development
        with seeded(seed, device):
            fit = Fit(self._recipe, full, self.data.labels, rows, self.max_epochs, device)
            for _ in range(self.max_epochs):
                fit.train_epoch()
        if not np.isfinite(fit.logits(self.splits.validation[:_PROBE])).all():
            raise FloatingPointError("the training diverged to NaN")
        return Trained(math.nan, [Member(full, fit.weights())], np.empty(0))

    def _score(self, logits: Floats) -> float:
        labels = self.data.labels[self.splits.validation]
        return SEARCH_METRICS[self.metric](labels, softmax(logits, axis=1))

    def _classifier(self, members: list[Member]) -> Classifier:
        data = self.data
        model = Classifier(data.classes, data.size, data.channels, members, self._backbone)
        return replace(model, synthetic=data.synthetic, device=self._device)

    def _ready(self, params: Mapping[str, Any]) -> tuple[Params, Any]:
        self.prepare({name: Choice([value]) for name, value in {**self.defaults, **params}.items()})
        return {**self.defaults, **params}, choose_device(self._device)

    def _options_of(self, space: Mapping[str, Parameter]) -> dict[str, list[Any]]:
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


def usual_size(backbone: object, transfer: str) -> int:
    check_among("transfer", transfer, TRANSFERS)
    if backbone is None and transfer != "general":
        raise ValueError(f"transfer={transfer!r} needs backbone=, the pretrained network to train")
    return FromScratch.size if backbone is None else TRANSFERS[transfer].size
