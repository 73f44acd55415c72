"""`ImageTrainer`, the Trainer adapter: a trial's parameters in, a validation score out."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from ctbade_tune.core.checks import check_among, check_between, check_flag, check_whole
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.results.result import Result
from ctbade_tune.study.options.initial import listed
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.compat import first_recipe
from ctbade_tune.vision.compat.ranges import TrainerSpace, fitted
from ctbade_tune.vision.compat.resuming import BACKBONE, StoredStudy, data_fingerprint
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.loading import load_images
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.metrics import SEARCH_METRICS
from ctbade_tune.vision.models.backbones import Backbone, BackboneSource
from ctbade_tune.vision.models.cost import COSTS
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import DESCRIPTION, read_model
from ctbade_tune.vision.training.recipes import TRANSFERS, FromScratch, Recipe
from ctbade_tune.vision.training.runner import TrainingRunner

_File: TypeAlias = str | os.PathLike[str] | None
_Space: TypeAlias = Mapping[str, Parameter]

_log = logging.getLogger("ctbade_tune")


class ImageTrainer:
    """A training function for `tune`, with a space of its own. It never reads the test split.

    Args:
        data: an `ImageSet`, or a source for `load_images`.
        space: replaces `self.space`. What a space leaves out is taken from `self.defaults`.
        max_epochs: by default 20 from scratch, which `tune_classifier` raises for a small set;
            with a backbone 4, or 8 for "scans".
        metric: "auc", "accuracy" or "balanced_accuracy", on the validation images.
        backbone: a torchvision name, a module, or "file.py:function" that returns one. Among a
            list of them the search chooses.
        weights: a local file for the backbone, in place of torchvision's download; or a list.
        transfer: how the backbone is trained. "general" keeps it whole; "scans", for CT and X-ray
            images, leaves out its last stages and trains longer on larger images.
        cache_gb: the most disk that the frozen stages' output may take.
        folds: score by grouped k-fold validation over the training and validation images.
        split_seed: for the splits that the data does not give.
        device: by default CUDA, MPS or the CPU, whichever the process that trains has.
        mixed_precision: train in half precision where the hardware has it.
    """

    direction: Directions = "maximize"
    _prior: Params | None = None

    def __init__(
        self,
        data: Any,
        *,
        space: _Space | None = None,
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
        sources = _paired(backbone, weights)
        Device.choose(device)
        size = usual_size(sources or None, transfer)
        data = data if isinstance(data, ImageSet) else load_images(data, size)
        splits, self._splitting = make_splits(data, folds, split_seed), (folds, split_seed)
        self.metric, self._transfer, self._cache_gb = metric, transfer, cache_gb
        backbones = _named([Backbone(source, data.size, file) for source, file in sources])
        self._take(data, splits, backbones)
        self._device = device
        self._mixed_precision = mixed_precision and all(
            each.runs_in_half(data.size) for each in backbones.values()
        )
        self._chosen_epochs, self._study_epochs = max_epochs, self._recipe.epochs
        self.defaults = dict(self._recipe.defaults)
        self.space: dict[str, Parameter] = TrainerSpace(
            self._recipe.space if space is None else space
        )
        self.runner.options_of(self.space)
        self._prepared: _Space | None = None
        # What to put back after serving a study that began otherwise.
        self._as_given: tuple[ImageSet, Splits, dict[str, Backbone]] | None = None
        self._swapped_defaults: tuple[Params, Params] | None = None  # the given, and the study's

    @property
    def runner(self) -> TrainingRunner:
        """Made anew on each use, since users edit the trainer's attributes."""
        return TrainingRunner(
            self.data,
            self.splits,
            self._recipe,
            self.defaults,
            self.max_epochs,
            self.metric,
            self._device,
            self._mixed_precision,
        )

    @property
    def max_epochs(self) -> int:
        return self._chosen_epochs or self._study_epochs

    @max_epochs.setter
    def max_epochs(self, epochs: int) -> None:
        self._chosen_epochs = epochs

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
            BACKBONE: ", ".join(each.digest() for each in self._backbones.values()) or None,
            "the metric": self.metric,
            "the trainer's max_epochs": self.max_epochs,
            # Only where it is not the default, which stored studies do not name.
            **({} if self._transfer == "general" else {"the transfer": self._transfer}),
        }

    def join_study(
        self, run_dir: _File, options: Mapping[str, Any] | None = None, lengthen: bool = False
    ) -> _Space:
        """Before a study opens: a stored one goes on with all that it began with.

        `options` are `tune`'s keywords. Gives the space to search. With `lengthen`, a new study of
        a small set gets more epochs, unless the user has named their number.
        """
        self._put_back()
        options = options or {}
        space = self.space if options.get("space") is None else options["space"]
        if stored := StoredStudy.find(run_dir):
            self._follow(stored, run_dir)
        else:
            self._study_epochs = self._epochs_for(options, lengthen)
        if not isinstance(space, Mapping):
            Space(space)  # for its refusal
        if len(self._backbones) > 1:
            space = {"backbone": self._recipe.space["backbone"], **space}
        prior = self.prior if options.get("prior") is None else options["prior"]
        return fitted(space, stored, {**options, "prior": prior, "direction": self.direction})

    def _epochs_for(self, options: Mapping[str, Any], lengthen: bool) -> int:
        usual, thorough = self._recipe.epochs, self._recipe.thorough_epochs
        if named := options.get("max_epochs"):
            return thorough if named == thorough else usual
        # Copied scores compare only with trainings of their own length.
        copied = [
            each.epochs for each in listed(options.get("initial")) if isinstance(each, TrialRecord)
        ]
        if copied:
            return thorough if max(copied) == thorough else usual
        return thorough if lengthen and not options.get("total_epochs") else usual

    def _follow(self, stored: StoredStudy, run_dir: _File) -> None:
        self._study_epochs = stored.max_epochs or self._recipe.epochs
        earlier = stored.earlier_data(self.data, self.splits, *self._splitting)
        if earlier:
            _log.warning(
                "%s began under earlier rules for reading images, and keeps its pixels, classes "
                "and splits; use a new run folder to have them read as they are today",
                run_dir,
            )
        backbones = {name: stored.backbone(each) for name, each in self._backbones.items()}
        if earlier or backbones != self._backbones:
            self._as_given = self.data, self.splits, self._backbones
            self._take(*(earlier or (self.data, self.splits)), backbones)
        if (defaults := self._defaults_in(stored)) is not self.defaults:
            self._swapped_defaults, self.defaults = (self.defaults, dict(defaults)), defaults

    def _defaults_in(self, stored: StoredStudy | None) -> Params:
        for first in first_recipe.CHANGED:
            if stored and stored.is_of_first_release and isinstance(self._recipe, first.today):
                return first.defaults_of(self.defaults, stored.unsearched)
        return self.defaults

    def _put_back(self) -> None:
        """What the user has set meanwhile stays."""
        if self._as_given:
            self._take(*self._as_given)
        if self._swapped_defaults:
            given, swapped = self._swapped_defaults
            edits = {name: new for name, new in self.defaults.items() if swapped.get(name) != new}
            self.defaults = given | edits
        self._as_given = self._swapped_defaults = None

    def _take(self, data: ImageSet, splits: Splits, backbones: dict[str, Backbone]) -> None:
        self.data, self.splits, self._backbones = data, splits, backbones
        self._recipe: Recipe = FromScratch(data, len(splits.folds[0][0]))
        if backbones:
            transfer = TRANSFERS[self._transfer]
            self._recipe = transfer(data, backbones, splits.development, self._cache_gb * 1e9)

    def prepare(self, space: _Space) -> None:
        """`tune` calls this first, to check the space."""
        self.runner.options_of(space)
        first = self.metric, "maximize"
        if isinstance(self.direction, Mapping) and next(iter(self.direction.items())) != first:
            raise ValueError(
                f"direction={self.direction!r} must begin with {self.metric!r}: 'maximize', which "
                f"the epochs report; the others may be {list(COSTS)}"
            )
        self._prepared = space

    def compute_shared_inputs(self) -> None:
        """`tune` calls this on each machine where trials are about to run."""
        self.runner.warm_up(self._prepared or self.space)

    def __call__(self, params: Mapping[str, Any], trial: Trial | None = None) -> Any:
        """Train, report each epoch, and keep the best epoch's weights in `trial.directory`.

        Gives the validation score; under its name, if `direction` has several objectives.
        """
        runner = self.runner
        if trial is None:
            return runner.train(params, 0).score
        # Behind a function of the user's, the trial is all that tells of its study.
        if not self._swapped_defaults:
            runner = replace(
                runner, defaults=self._defaults_in(StoredStudy.find(trial.directory.parents[1]))
            )
        trial.log(runner.cost(params))
        trial.check_limits()
        trained = runner.train(params, trial.seed, trial.report)
        runner.save(trained, trial.directory)
        return trained.score if isinstance(self.direction, str) else {self.metric: trained.score}

    def conclude(self, result: Result) -> tuple[dict[str, str], dict[str, float]]:
        """`tune` calls this last: the best trial's network becomes the study's model."""
        best, folder = result.pareto_trials[0], result.run_dir / "model"
        if (result.directory_of(best) / DESCRIPTION).exists():
            members = read_model(result.directory_of(best))[0].members
        else:  # the best trial was copied from another study, or its files were not kept
            members = self.runner.train(best.params, result.seed).members
        self.runner.export(self.runner.classifier(members), folder)
        return {"model": "model"}, {}


def usual_size(backbone: object, transfer: str) -> int:
    check_among("transfer", transfer, TRANSFERS)
    if backbone is None and transfer != "general":
        raise ValueError(f"transfer={transfer!r} needs backbone=, the pretrained network to train")
    return FromScratch.size if backbone is None else TRANSFERS[transfer].size


def _paired(backbone: Any, weights: Any) -> list[tuple[BackboneSource, _File]]:
    sources, files = _as_list(backbone), _as_list(weights or None)
    if files and not sources:
        raise ValueError(f"weights={weights!r} needs backbone=, the network they are for")
    if files and len(files) != len(sources):
        raise ValueError(
            f"weights={weights!r} does not match {len(sources)} backbones; give a file for each, "
            "in their order, with None ('' in a command) where a backbone needs none"
        )
    return list(zip(sources, files or [None] * len(sources), strict=True))


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def _named(backbones: list[Backbone]) -> dict[str, Backbone]:
    """Those that share a name, as two modules often do, get their place in the list too."""
    names, named = [each.name for each in backbones], {}
    for place, each in enumerate(backbones, 1):
        name = each.name + f" {place}" * (names.count(each.name) > 1)
        if each.own and ":" not in each.name:  # so that a saved model says which module it needs
            each.name = name
        named[name] = each
    return named
