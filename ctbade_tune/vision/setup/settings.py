"""`TrainerSettings` is the part of `ImageTrainer` that holds what users edit and studies store."""

from __future__ import annotations

import copy
import re
from dataclasses import replace
from typing import Any, Self

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.study.trainer.options import Parameters, RunDir, StudyOptions
from ctbade_tune.study.trainer.protocol import Trainer
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.setup.inputs import TrainingInputs
from ctbade_tune.vision.setup.joining import TrainerSetup, TrainerSpace, join
from ctbade_tune.vision.targets.base import direction_of
from ctbade_tune.vision.training.pace import Allowance


class TrainerSettings(Trainer):
    """This holds a trainer's settings, and makes views that each serve one study as it began."""

    __slots__ = ("_setup",)  # It lies outside the `__dict__`, which the views share.

    direction: Directions = "maximize"
    has_preparation = True
    _prior: Params | None = None

    def __init__(
        self,
        inputs: TrainingInputs,
        space: Parameters | None,
        max_epochs: int | None,
        metric: str | None,
        device: str | None,
        mixed_precision: bool,
    ) -> None:
        target = inputs.images.data.labelling
        metric = target.metrics[0] if metric is None else metric
        check_among("metric", metric, target.metrics)
        if direction_of(metric) != TrainerSettings.direction:
            self.direction = direction_of(metric)
        self._own, self.metric, self._chosen_epochs = inputs, metric, max_epochs
        self._device, self._mixed_precision = device, mixed_precision
        self._setup: TrainerSetup | None = None
        self.defaults = dict(inputs.recipe.defaults)
        self.space: dict[str, Parameter] = TrainerSpace(
            inputs.recipe.space if space is None else space
        )
        self.runner.options_of(self.space)

    def for_study(self, options: StudyOptions) -> tuple[Self, Parameters]:
        setup = self.setup_for(options)
        return self.serving(setup), setup.space

    def setup_for(self, options: StudyOptions, lengthen: bool = False) -> TrainerSetup:
        """Return what it would use in that study. With `lengthen`, a small set gets more epochs."""
        has_own_gpu = (options.n_workers or 1) > 1 or options.client is not None
        if has_own_gpu and (index := re.fullmatch(r"cuda:([1-9]\d*)", str(self._device))):
            raise ValueError(
                f"device={self._device!r} does not go with workers, which each see one GPU, as "
                f"cuda:0; leave it out, and set CUDA_VISIBLE_DEVICES={index[1]} to keep to that one"
            )
        prior = self.serving(None).prior if options.prior is None else options.prior
        space = self.space if options.space is None else options.space
        options = replace(options, direction=self.direction, prior=prior)
        setup = join(options, self._own, space, lengthen)
        setup.check_data(self.serving(setup).runner)
        return setup

    def serving(self, setup: TrainerSetup | None) -> Self:
        """Return a view of this trainer for one study, or for none.

        It shares the attributes, so a callback's edits and a subclass's own state reach both.
        """
        view = copy.copy(self)
        view.__dict__, view._setup = self.__dict__, setup
        return view

    def join_study(self, run_dir: RunDir) -> Parameters:
        """From now on serve that folder's study as it began, and return the space to search.

        This is only for a trainer behind a function of your own, where `tune` cannot see it.
        """
        self._setup = self.setup_for(StudyOptions(run_dir=run_dir))
        return self._setup.space

    @property
    def inputs(self) -> TrainingInputs:
        """These are the images, splits and backbones on which the trials train."""
        return (self._setup and self._setup.inputs) or self._own

    @property
    def data(self) -> ImageSet:
        """These are the images, as an `ImageSet`."""
        return self.inputs.images.data

    @data.setter
    def data(self, data: ImageSet) -> None:
        self._own = replace(self._own, images=replace(self._own.images, data=data, was_shown=False))

    @property
    def splits(self) -> Splits:
        """These are the indexes of the test split and of the folds within `data`."""
        return self.inputs.images.splits

    @splits.setter
    def splits(self, splits: Splits) -> None:
        images = replace(self._own.images, splits=splits, was_shown=False)
        self._own = replace(self._own, images=images)

    @property
    def max_epochs(self) -> int:
        """This is the length of a training, or with "auto" its greatest length."""
        return self._chosen_epochs or (self._setup or self._own.recipe).epochs

    @max_epochs.setter
    def max_epochs(self, epochs: int) -> None:
        self._chosen_epochs = epochs

    @property
    def stops_early(self) -> bool:
        return self.inputs.recipe.equal_lengths

    @property
    def prior(self) -> Params:
        """The search starts here, as far as its space holds it. It is `defaults` unless set."""
        return self._defaults if self._prior is None else self._prior

    @prior.setter
    def prior(self, params: Params) -> None:
        self._prior = params

    @property
    def fingerprint(self) -> dict[str, Any]:
        """A resumed study must find these facts unchanged."""
        own = {"the metric": self.metric, "the trainer's max_epochs": self.max_epochs}
        return self.inputs.fingerprint | own

    @property
    def runner(self) -> Runner:
        """This runner has the settings as they are now, and so all that a training needs."""
        inputs = self.inputs
        cases, splits = inputs.images.cases, inputs.images.case_splits
        return Runner(
            data=cases,
            splits=splits,
            target=self.data.labelling.fitted_to(cases.labels[splits.development]),
            backbones=inputs.backbones,
            cache=inputs.cache,
            metric=self.metric,
            max_epochs=self.max_epochs,
            equal_lengths=inputs.recipe.equal_lengths,
            device_name=self._device,
            mixed_precision=self._may_use_half,
            allowance=self._setup.allowance if self._setup else Allowance(),
            recipe=inputs.recipe,
            defaults=self._defaults,
            deployment_costs=inputs.deployment_costs,
        )

    @property
    def _defaults(self) -> Params:
        setup = self._setup
        return setup.defaults(self.inputs.recipe, self.defaults) if setup else self.defaults

    @property
    def _may_use_half(self) -> bool:
        if not self._mixed_precision:
            return False
        # Without the hardware for it, trying the backbones would take seconds for nothing.
        is_elsewhere = self._setup is not None and self._setup.on_a_cluster
        has_half = is_elsewhere or Device.choose(self._device, True).half is not None
        return has_half and all(b.runs_in_half for b in self.inputs.backbones.values())
