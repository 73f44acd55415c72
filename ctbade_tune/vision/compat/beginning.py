"""`began_with`: what a stored study began with, which its resume must go on with.

When a default changes, give `Beginning` a field for it, and set that in `began_with`.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.errors import StudyError
from ctbade_tune.study.storage.journal import JournalReader
from ctbade_tune.study.storage.state import read_header
from ctbade_tune.study.trainer.options import Parameters, RunDir
from ctbade_tune.vision.compat import first_recipe
from ctbade_tune.vision.compat.backbone_rules import EARLIER_BACKBONE_RULES
from ctbade_tune.vision.compat.first_recipe import FirstRecipe
from ctbade_tune.vision.compat.first_rules.rules import FirstRules
from ctbade_tune.vision.compat.ranges import changed_ranges
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.description import DESCRIPTION, Description
from ctbade_tune.vision.training.auto.recipe import Auto
from ctbade_tune.vision.training.auto.space import AUTO, BACKBONES
from ctbade_tune.vision.training.inputs import (
    BACKBONE,
    PIXELS,
    SPLITS,
    TrainingInputs,
    data_fingerprint,
)
from ctbade_tune.vision.training.recipes import Recipe

_FIRST_FINALISTS = 3

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, kw_only=True)
class Beginning:
    """The fields are what the run folder tells. The methods give what is used in today's place."""

    run_dir: RunDir
    space: Parameters
    max_epochs: int | None
    fingerprint: Mapping[str, Any]
    finalists: int | None  # if the call names no number
    keeps_best_epoch: bool  # of each training, in place of the last
    has_earlier_reader: bool  # which misread some sets
    recipes: tuple[FirstRecipe, ...]  # whose defaults it has
    unsearched: Mapping[str, Any]  # the values outside its space, as far as a model shows them
    # Earlier rules that it may have read by; the fingerprint of their reading decides.
    reading_rules: tuple[int, ...]
    # Where the caller gave a fingerprint of their own, only a model tells how it was made.
    models_reading_rules: int | None
    models_backbone_rules: int | None

    @property
    def is_auto(self) -> bool:
        return "kind" in self.space or str(self.fingerprint.get(BACKBONE)).startswith(AUTO)

    def defaults(self, recipe: Recipe, given: Params) -> Params:
        if isinstance(recipe, Auto) and given.get("backbone") not in recipe.backbones:
            return {n: v for n, v in given.items() if n != "backbone"} | {
                name: recipe.defaults[name]
                for name in ("kind", "backbone")
                if name in recipe.defaults
            }
        for first in self.recipes:
            if isinstance(recipe, first.today):
                return first.defaults_of(given, self.unsearched)
        return given

    def ranges(self, given: Parameters) -> dict[str, Parameter]:
        space = dict(given)
        for name, first in changed_ranges(given).items():
            if name not in self.space:
                if first in self.recipes and name in first.lacks:
                    del space[name]
            elif self.space[name] == first.space.get(name):
                space[name] = self.space[name]
        return space

    def inputs(self, given: TrainingInputs) -> TrainingInputs:
        """`given` itself, unless earlier rules made its images or backbones otherwise."""
        if given.auto:
            return self._with_its_backbones(given)
        earlier = self._earlier_data(given)
        if earlier:
            _log.warning(
                "%s began under earlier rules for reading images, and keeps its pixels, classes "
                "and splits; use a new run folder to have them read as they are today",
                self.run_dir,
            )
        backbones = {name: self._backbone(each) for name, each in given.backbones.items()}
        if not earlier and backbones == given.backbones:
            return given
        data, splits = earlier or (given.data, given.splits)
        return replace(given, data=data, splits=splits, backbones=backbones)

    def _with_its_backbones(self, given: TrainingInputs) -> TrainingInputs:
        """Those that could be had when it began, whichever can be had now."""
        began = str(self.fingerprint.get(BACKBONE)).split(", ")
        if began[0] != AUTO:
            return given
        kept = {name: each for name, each in given.backbones.items() if each.digest() in began}
        if len(kept) == len(began) - 1 and kept.keys() >= given.backbones.keys() - {*BACKBONES}:
            return given if kept == given.backbones else replace(given, backbones=kept)
        if given.unavailable:
            reason = next(iter(given.unavailable.values())).partition(";")[0]
            raise StudyError(
                f"{self.run_dir} began with pretrained networks, and {reason}. Resume it where "
                "they can be had, or choose a new run folder. Its model needs no download"
            )
        return given

    def _backbone(self, given: Backbone) -> Backbone:
        digest = self.fingerprint.get(BACKBONE)
        if digest is None:
            rules = EARLIER_BACKBONE_RULES.get(self.models_backbone_rules or 0)
            return given.under(rules) if rules else given
        digests = str(digest).split(", ")
        if given.digest() not in digests:
            for rules in EARLIER_BACKBONE_RULES.values():
                with suppress(ValueError):  # those rules refuse it, so the study was not made so
                    if (earlier := given.under(rules)).digest() in digests:
                        return earlier
        return given

    def _earlier_data(self, given: TrainingInputs) -> tuple[ImageSet, Splits] | None:
        named = SPLITS in self.fingerprint
        if named and self._agrees(given.data, given.splits):
            return None
        for rules in self.reading_rules:
            if not named and rules != self.models_reading_rules:
                continue
            with suppress(ValueError):  # those rules refuse it, so the study was not made so
                if data := _read_again(given.data, rules):
                    splits = make_splits(data, given.folds, given.split_seed)
                    if not named or self._agrees(data, splits):
                        return data, splits
        return None

    def _agrees(self, data: ImageSet, splits: Splits) -> bool:
        now = data_fingerprint(data, splits)
        return all(self.fingerprint.get(name) == value for name, value in now.items())


def began_with(run_dir: RunDir) -> Beginning | None:
    """None if the folder holds no study yet."""
    if run_dir is None:
        return None
    folder = Path(run_dir).expanduser()
    if not (state := read_header(JournalReader(folder))):
        return None
    header, space, model = state.header, state.space.parameters, _some_model(folder)
    of_first_release = header.get("first_format", 1) == 1
    of_version_0_1 = header.get("first_format", 1) < 3
    trained = model.members[0] if model else {}
    return Beginning(
        run_dir=run_dir,
        space=space,
        max_epochs=header["max_epochs"],
        fingerprint=header["fingerprint"],
        finalists=_FIRST_FINALISTS if of_first_release else None,
        keeps_best_epoch=of_version_0_1,
        has_earlier_reader=of_version_0_1,
        recipes=first_recipe.CHANGED if of_first_release else (),
        unsearched={name: value for name, value in trained.items() if name not in space},
        reading_rules=() if PIXELS in header["fingerprint"] else (FirstRules.version,),
        models_reading_rules=model.reading.rules if model else None,
        models_backbone_rules=model.backbone_rules if model else None,
    )


def _read_again(data: ImageSet, rules: int) -> ImageSet | None:
    """The same source under other rules, with the caller's later edits if they fit."""
    if not data.origin or data.reading.rules == rules:
        return None
    loaded = data.origin.loaded
    if data.images is not loaded.images:
        return None
    earlier = data.origin.load(rules=rules)
    editable = ("labels", "classes", "patients", "splits")
    edits = {n: getattr(data, n) for n in editable if getattr(data, n) is not getattr(loaded, n)}
    return replace(earlier, **edits) if not edits or earlier.paths == loaded.paths else None


def _some_model(folder: Path) -> Description | None:
    for pattern in ("model", "trials/*"):
        for path in folder.glob(f"{pattern}/{DESCRIPTION}"):
            with suppress(OSError, ValueError):
                return Description.read(path.parent)
    return None
