"""`ImageTrainer`, the Trainer adapter: a trial's parameters in, a validation score out."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from typing import Any

from ctbade_tune.checks import check_among, check_whole
from ctbade_tune.parameters import Parameter, Params
from ctbade_tune.result import Result
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.loading import load_images
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.backbones import Backbone, BackboneSource
from ctbade_tune.vision.models.mlflow_model import export
from ctbade_tune.vision.models.model import DESCRIPTION, read_model
from ctbade_tune.vision.models.networks import choose_device
from ctbade_tune.vision.training.recipes import TRANSFERS, FromScratch, Recipe
from ctbade_tune.vision.training.resuming import as_the_study_began, data_fingerprint
from ctbade_tune.vision.training.workbench import Workbench

_log = logging.getLogger("ctbade_tune")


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
    _prior: Params | None = None

    def __init__(
        self,
        data: Any,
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
        data = data if isinstance(data, ImageSet) else load_images(data, size)
        splits, self._splitting = make_splits(data, folds, split_seed), (folds, split_seed)
        self.metric, self._device, self._transfer = metric, device, transfer
        self._backbone = None if backbone is None else Backbone(backbone, data.size, weights)
        self._as_given: tuple[ImageSet, Splits] | None = None  # while it serves an earlier study
        self._take(data, splits)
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
    def prior(self) -> Params:
        """Where the search starts, as far as its space holds it: the defaults, unless set."""
        return self.defaults if self._prior is None else self._prior

    @prior.setter
    def prior(self, params: Params) -> None:
        self._prior = params

    @property
    def fingerprint(self) -> dict[str, Any]:
        """What a resumed study must find unchanged."""
        return {
            **data_fingerprint(self.data, self.splits),
            "the backbone": self._backbone and self._backbone.digest(),
            "the metric": self.metric,
            "the trainer's max_epochs": self.max_epochs,
            # Only where it is not the default, which stored studies do not name.
            **({} if self._transfer == "general" else {"the transfer": self._transfer}),
        }

    def follow_stored_study(self, run_dir: str | os.PathLike[str] | None) -> None:
        """Before a study opens: a stored one goes on with the pixels and splits it began with."""
        if self._as_given:
            self._take(*self._as_given)
            self._as_given = None
        given = self.data, self.splits
        if run_dir and (earlier := as_the_study_began(run_dir, *given, *self._splitting)):
            _log.warning(
                "%s began under earlier rules for reading images, and keeps its pixels, classes "
                "and splits; use a new run folder to have them read as they are today",
                run_dir,
            )
            self._as_given = given
            self._take(*earlier)

    def _take(self, data: ImageSet, splits: Splits) -> None:
        self.data, self.splits = data, splits
        self._recipe: Recipe = FromScratch(data)
        if self._backbone:
            self._recipe = TRANSFERS[self._transfer](data, self._backbone, splits.development)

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
