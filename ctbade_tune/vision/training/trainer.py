"""`ImageTrainer`: a trial's parameters in, a validation score out."""

from __future__ import annotations

import copy
import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias, cast

from ctbade_tune.core.checks import check_among, check_between, check_flag, check_whole
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.results.result import Result
from ctbade_tune.study.trainer.options import Parameters, RunDir, StudyOptions
from ctbade_tune.study.trainer.protocol import Attachment, Train, Trainer
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.loading import load_images
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.backbones import BackboneSource
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.training.auto.folds import grouped_folds
from ctbade_tune.vision.training.auto.runner import FoldRunner
from ctbade_tune.vision.training.inputs import TrainingInputs
from ctbade_tune.vision.training.joining import TrainerSetup, TrainerSpace, as_it_began, join
from ctbade_tune.vision.training.pace import STEPS_DONE, Allowance
from ctbade_tune.vision.training.runner import TrainingRunner
from ctbade_tune.vision.training.wanted import WantedBackbones

_File: TypeAlias = str | os.PathLike[str] | None


class ImageTrainer(Trainer):
    """A training function for `tune`, with a space of its own. It never reads the test split.

    Args:
        data: an `ImageSet`, or a source for `load_images`.
        space: replaces `self.space`. What a space leaves out is taken from `self.defaults`.
        max_epochs: by default 20 from scratch, which `tune_classifier` raises for a small set;
            with a backbone 4, or 8 for "scans"; with "auto" at most 60.
        metric: "auc", "accuracy" or "balanced_accuracy", on the validation images.
        backbone: "auto" lets the search choose among heads on pretrained networks, fine-tuning
            and training from scratch; ["auto", name] adds a network to choose from. Or a timm or
            transformers model by its hub name or folder, a torchvision name, a module, or
            "file.py:function" that returns one. Among a list of them the search chooses.
        weights: a local file for the backbone, in place of torchvision's download; or a list.
        transfer: how the backbone is trained. "general" keeps it whole; "scans", for CT and X-ray
            images, leaves out its last stages and trains longer on larger images.
        cache_gb: the most disk that the frozen stages' output may take.
        folds: score by grouped k-fold validation over the training and validation images.
        split_seed: for the splits that the data does not give.
        device: by default CUDA, MPS or the CPU, whichever the process that trains has.
        mixed_precision: train in half precision where the hardware has it.

    Attributes:
        space (dict): the parameters that are searched. Edit it, or replace it.
        defaults (dict): the untuned configuration.
        data (ImageSet): the images.
    """

    __slots__ = ("_joined",)  # outside the `__dict__`, which `serving` shares

    direction: Directions = "maximize"
    has_preparation = True
    _prior: Params | None = None

    def __init__(
        self,
        data: Any,
        *,
        space: Parameters | None = None,
        max_epochs: int | None = None,
        metric: str = "auc",
        backbone: BackboneSource | Sequence[BackboneSource] | None = None,
        weights: _File | Sequence[_File] = None,
        transfer: str = "general",
        cache_gb: float = 4.0,
        folds: int | None = None,
        split_seed: int = 0,
        device: str | None = None,
        mixed_precision: bool = True,
    ) -> None:
        check_whole("max_epochs", max_epochs)
        check_among("metric", metric, SEARCH_METRICS)
        check_between("cache_gb", cache_gb, 0, math.inf)
        check_flag("mixed_precision", mixed_precision)
        started = time.monotonic()
        wanted = WantedBackbones.of(backbone, weights, transfer)
        Device.choose(device)
        data = data if isinstance(data, ImageSet) else load_images(data, wanted.usual_size)
        splits = (grouped_folds if wanted.auto else make_splits)(data, folds, split_seed)
        backbones, unavailable = wanted.load(data.size)
        self._own = TrainingInputs(
            data, splits, backbones, folds, split_seed, transfer, cache_gb, wanted.auto, unavailable
        )
        self._joined: TrainerSetup | None = None
        self.metric, self._chosen_epochs, self._device = metric, max_epochs, device
        self._mixed_precision = mixed_precision
        self.defaults = dict(self._own.recipe.defaults)
        self.space: dict[str, Parameter] = TrainerSpace(
            self._own.recipe.space if space is None else space
        )
        self.runner.options_of(self.space)
        self.seconds_to_make = time.monotonic() - started  # which count toward a job's time limit

    def for_study(self, outline: StudyOptions) -> tuple[Self, Parameters]:
        joined = self.plan(outline)
        return self.serving(joined), joined.space

    def plan(self, outline: StudyOptions, lengthen: bool = False) -> TrainerSetup:
        """What it would use in that study. With `lengthen`, a small set gets more epochs."""
        has_own_gpu = (outline.n_workers or 1) > 1 or outline.client is not None
        if has_own_gpu and (index := re.fullmatch(r"cuda:([1-9]\d*)", str(self._device))):
            raise ValueError(
                f"device={self._device!r} does not go with workers, which each see one GPU, as "
                f"cuda:0; leave it out, and set CUDA_VISIBLE_DEVICES={index[1]} to keep to that one"
            )
        prior = self.serving(None).prior if outline.prior is None else outline.prior
        space = self.space if outline.space is None else outline.space
        outline = replace(outline, direction=self.direction, prior=prior)
        joined = join(outline, self._own, space, lengthen)
        joined = replace(joined, on_a_cluster=outline.client is not None)
        joined.check_data(self.serving(joined).runner)
        return joined

    def serving(self, joined: TrainerSetup | None) -> Self:
        """A view of this trainer for one study, or for none.

        It shares the attributes, so a callback's edits and a subclass's own state reach both.
        """
        view = copy.copy(self)
        view.__dict__, view._joined = self.__dict__, joined
        return view

    def allowing(self, allowance: Allowance) -> Self:
        """A view whose trainings keep to the clock."""
        return self.serving(self._joined and replace(self._joined, allowance=allowance))

    def join_study(self, run_dir: RunDir) -> Parameters:
        """From now on serve that folder's study, as it began. Gives the space to search.

        Only for a trainer behind a function of your own, where `tune` cannot see it.
        """
        self._joined = self.plan(StudyOptions(run_dir=run_dir))
        return self._joined.space

    @property
    def _inputs(self) -> TrainingInputs:
        return (self._joined and self._joined.inputs) or self._own

    @property
    def _defaults(self) -> Params:
        joined = self._joined
        return joined.defaults(self._inputs.recipe, self.defaults) if joined else self.defaults

    @property
    def data(self) -> ImageSet:
        return self._inputs.data

    @data.setter
    def data(self, data: ImageSet) -> None:
        self._own = replace(self._own, data=data)

    @property
    def splits(self) -> Splits:
        return self._inputs.splits

    @splits.setter
    def splits(self, splits: Splits) -> None:
        self._own = replace(self._own, splits=splits)

    @property
    def max_epochs(self) -> int:
        """The length of a training; with "auto", the most."""
        return self._chosen_epochs or (self._joined or self._own.recipe).epochs

    @max_epochs.setter
    def max_epochs(self, epochs: int) -> None:
        self._chosen_epochs = epochs

    @property
    def prior(self) -> Params:
        """Where the search starts, as far as its space holds it: the defaults, unless set."""
        return self._defaults if self._prior is None else self._prior

    @prior.setter
    def prior(self, params: Params) -> None:
        self._prior = params

    @property
    def fingerprint(self) -> dict[str, Any]:
        """What a resumed study must find unchanged."""
        own = {"the metric": self.metric, "the trainer's max_epochs": self.max_epochs}
        return self._inputs.fingerprint | own

    @property
    def runner(self) -> TrainingRunner:
        """Made anew on each use, since users edit the trainer's attributes."""
        joined = self._joined
        return (FoldRunner if self._own.auto else TrainingRunner)(
            self.data,
            self.splits,
            cast(Any, self._inputs.recipe),
            self._defaults,
            self.max_epochs,
            self.metric,
            self._device,
            self._may_use_half,
            joined.allowance if joined else Allowance(),
            bool(joined and joined.began and joined.began.keeps_best_epoch),
        )

    @property
    def _may_use_half(self) -> bool:
        """Without the hardware for it, trying a backbone would take seconds for nothing."""
        if not self._mixed_precision:
            return False
        is_elsewhere = self._joined is not None and self._joined.on_a_cluster
        has_half = is_elsewhere or Device.choose(self._device, True).half is not None
        return has_half and all(each.runs_in_half for each in self._own.backbones.values())

    @property
    def is_built_in(self) -> bool:
        return type(self).__call__ is ImageTrainer.__call__

    @property
    def training_function(self) -> Train:
        return self

    def prepare(self, space: Parameters) -> None:
        """Check the space and the direction."""
        self.runner.options_of(space)
        first = self.metric, "maximize"
        if isinstance(self.direction, Mapping) and next(iter(self.direction.items())) != first:
            raise ValueError(
                f"direction={self.direction!r} must begin with {self.metric!r}: 'maximize', which "
                f"the epochs report; the others may be {list(COSTS)}"
            )

    def compute_shared_inputs(self) -> None:
        self.runner.warm_up((self._joined or self).space)

    def __call__(self, params: Mapping[str, Any], trial: Trial | None = None) -> Any:
        """Train, report each epoch, and keep the last epoch's weights in `trial.directory`.

        Gives the validation score; under its name, if `direction` has several objectives.
        """
        runner = self.runner
        if trial is None:
            return runner.train(params, 0).score
        if not self._joined:  # behind a function of the user's, so only the trial tells its study
            run_dir = getattr(trial, "_run_dir", None)  # their own stand-in for a trial has none
            runner = as_it_began(run_dir, runner)
        if trial.number == 0:  # a job must end with a model, however late
            runner = replace(runner, allowance=replace(runner.allowance, deadline=math.inf))
        trial.log(runner.cost(params))
        trial.check_limits()
        trained = runner.train(params, trial.seed, trial.report)
        runner.save(trained, trial.directory)
        if trained.steps_done is not None:
            trial.log({STEPS_DONE: trained.steps_done})
        return trained.score if isinstance(self.direction, str) else {self.metric: trained.score}

    def conclude(self, result: Result) -> Attachment:
        """The best trial's network becomes the study's model."""
        best, folder = result.pareto_trials[0], result.run_dir / "model"
        members = self.runner.stored_members(result.directory_of(best))
        if not members:  # the best trial was copied from another study, or its files were not kept
            members = self.runner.train(best.params, result.seed).members
        self.runner.export(self.runner.classifier(members), folder)
        return {"model": "model"}, {}
