"""`ImageTrainer`, the Trainer adapter: a trial's parameters in, a validation score out."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from typing import Any

from ctbade_tune.checks import check_among, check_whole
from ctbade_tune.parameters import Parameter
from ctbade_tune.result import Result
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.loading import load_images
from ctbade_tune.vision.data.splits import make_splits
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.backbones import Backbone, BackboneSource
from ctbade_tune.vision.models.mlflow_model import export
from ctbade_tune.vision.models.model import DESCRIPTION, read_model
from ctbade_tune.vision.models.networks import choose_device
from ctbade_tune.vision.training.recipes import TRANSFERS, FromScratch, Recipe
from ctbade_tune.vision.training.workbench import Workbench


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
        self.workbench.options_of(self.space)

    @property
    def workbench(self) -> Workbench:
        """Made anew on each use, since users edit the trainer's attributes."""
        return Workbench(
            self.data,
            self.splits,
            self._recipe,
            self._backbone,
            self.defaults,
            self.max_epochs,
            self.metric,
            self._device,
        )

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
        self.workbench.prepare(space)

    def __call__(self, params: Mapping[str, Any], trial: Trial | None = None) -> float:
        """Train, report each epoch, and keep the best epoch's weights in `trial.directory`."""
        if trial is None:
            return self.workbench.train(params, 0).score
        trained = self.workbench.train(params, trial.seed, trial.report)
        self.workbench.classifier(trained.members).save(trial.directory)
        return trained.score

    def conclude(self, result: Result) -> tuple[dict[str, str], dict[str, float]]:
        """`tune` calls this last: the best trial's network becomes the study's model."""
        if (result.best_directory / DESCRIPTION).exists():
            members = read_model(result.best_directory)[0].members
        else:  # the best trial was copied from another study, or its files were not kept
            members = self.workbench.train(result.best_params, result.seed).members
        export(self.workbench.classifier(members), result.run_dir / "model")
        return {"model": "model"}, {}


def usual_size(backbone: object, transfer: str) -> int:
    check_among("transfer", transfer, TRANSFERS)
    if backbone is None and transfer != "general":
        raise ValueError(f"transfer={transfer!r} needs backbone=, the pretrained network to train")
    return FromScratch.size if backbone is None else TRANSFERS[transfer].size
