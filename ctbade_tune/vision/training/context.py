"""A kind is given a `TrainingContext` to train with, and returns a `Training`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.members import Backbones, Member
from ctbade_tune.vision.models.networks import Shape
from ctbade_tune.vision.models.slicing import Slicing
from ctbade_tune.vision.targets.base import Cases, Labels, Target
from ctbade_tune.vision.training.cache import FeatureCache
from ctbade_tune.vision.training.pace import Allowance

Report = Callable[[float, int], None]  # It takes a validation score and its epoch.
# These are the folds to train a network for. None stands for one network on all of their images.
Folds = Sequence[int] | None


class Training(NamedTuple):
    """This is the result of training one configuration.

    Attributes:
        members: the networks.
        outputs: a row for each of `splits.validation`, from a network that did not train on it.
            The rows of folds that were not trained are NaN.
        refit: networks trained on all development images, if the kind gets those for free.
    """

    members: list[Member]
    outputs: Floats
    refit: Sequence[Member] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingContext:
    """A context holds the data and settings that all trainings of a study share.

    Attributes:
        data: the cases, which `splits` and every other `rows` index.
        equal_lengths: whether all trials train for `max_epochs` on every fold. Their epochs then
            compare, so each is reported. Otherwise a trial has `steps`, and uses fewer folds.
    """

    data: CaseSet
    splits: Splits
    target: Target
    backbones: Backbones
    cache: FeatureCache
    metric: str
    max_epochs: int
    equal_lengths: bool
    device_name: str | None
    mixed_precision: bool
    allowance: Allowance

    @property
    def device(self) -> Device:
        """This is the device of the process that asks, which may be a worker."""
        return Device.choose(self.device_name, self.mixed_precision)

    @property
    def shape(self) -> Shape:
        return Shape(self.data.size, self.data.channels, self.target.width, self.data.depth)

    def slicing(self, params: Params) -> Slicing:
        return Slicing.of(params, self.data.depth)

    @cached_property
    def fold_of_row(self) -> Ints:
        """This is the fold in which each of `splits.validation` is held out."""
        sizes = [len(held_out) for _, held_out in self.splits.folds]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def validation_labels(self) -> Labels:
        return np.asarray(self.data.labels[self.splits.validation])

    @cached_property
    def scored_folds(self) -> int:
        """A trial is scored on this many of the first folds, since each one costs a network."""
        every = len(self.splits.folds)
        for count in range(every if self.equal_lengths else 1, every):
            if self.target.can_rank_trials(self.validation_labels[self.fold_of_row < count]):
                return count
        return every

    def cases(self, rows: Ints) -> Cases:
        patients = [self.data.patients[row] for row in rows]
        return Cases(self.data.labels[rows], self.splits.groups[rows], patients)

    def blank_outputs(self) -> Floats:
        return np.full((len(self.fold_of_row), self.target.width), np.nan)

    def score(self, outputs: Floats) -> float:
        """Return the validation score of held-out outputs."""
        scored = self.fold_of_row < self.scored_folds
        return self.target.score(self.metric, outputs[scored], self.validation_labels[scored])
