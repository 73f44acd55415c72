"""`began_with` finds what a stored study began with, which its resume must go on with.

When a default changes, give `Beginning` a field for it, and set that in `began_with`.
"""

from __future__ import annotations

import itertools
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
from ctbade_tune.vision.compat.backbone_rules import EARLIER_BACKBONE_RULES, as_it_began
from ctbade_tune.vision.compat.by_image import as_single_images, without_stack_defaults
from ctbade_tune.vision.compat.first_recipe import FirstRecipe
from ctbade_tune.vision.compat.first_rules.rules import FirstRules
from ctbade_tune.vision.compat.ranges import changed_ranges
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.kinds.descent import GradientDescent
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.description import DESCRIPTION, Description
from ctbade_tune.vision.recipes import Recipe
from ctbade_tune.vision.setup.backbone_loading import BACKBONES, GPU_BACKBONES, load_defaults
from ctbade_tune.vision.setup.inputs import PIXELS, SPACE, SPLITS, TrainingInputs, data_fingerprint
from ctbade_tune.vision.setup.split_images import SplitImages
from ctbade_tune.vision.training.folds import draw_splits
from ctbade_tune.vision.wanted import AUTO, BACKBONE

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, kw_only=True)
class Beginning:
    """The fields are what the run folder tells. The methods return what is used in today's place.

    Attributes:
        has_earlier_reader: whether it began with a reader that misread some sets.
        has_earlier_greys: whether that reader also put some sets on a wrong scale of greys.
        recipes: the first release's, if it has their defaults.
        unsearched: the values outside its space, as far as a model shows them.
        reading_rules: earlier rules that it may have read by. Its fingerprint decides.
        models_reading_rules: those of a stored model, which alone tells how the study was made if
            the caller gave a fingerprint of their own.
        models_backbone_rules: likewise.
        model_has_no_unit: likewise, whether it is from before there were units.
    """

    run_dir: RunDir
    space: Parameters
    max_epochs: int | None
    fingerprint: Mapping[str, Any]
    has_earlier_reader: bool
    has_earlier_greys: bool
    recipes: tuple[FirstRecipe, ...]
    unsearched: Mapping[str, Any]
    reading_rules: tuple[int, ...]
    models_reading_rules: int | None
    models_backbone_rules: int | None
    model_has_no_unit: bool

    def defaults(self, recipe: Recipe, given: Params) -> Params:
        given = without_stack_defaults(given, recipe, self.unsearched)
        backbones = getattr(recipe.space.get("backbone"), "values", ())
        if recipe.name == AUTO and given.get("backbone") not in backbones:
            ours = {n: recipe.defaults[n] for n in ("kind", "backbone") if n in recipe.defaults}
            return {name: value for name, value in given.items() if name != "backbone"} | ours
        for first in self.recipes:
            if recipe.name == first.today.name:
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
        """Return `given`, unless the study began with other images, backbones or hardware."""
        images = self._earlier_images(given.images, given.recipe_name == AUTO) or given.images
        if images is not given.images:
            _log.warning(
                "%s began under earlier rules for reading images, and keeps its pixels, classes, "
                "unit and splits; use a new run folder to have them read as they are today",
                self.run_dir,
            )
        backbones = {name: self._backbone(backbone) for name, backbone in given.backbones.items()}
        for_gpu = given.recipe_name == AUTO and self._began_on_gpu
        if given.recipe_name == AUTO:
            backbones = self._default_backbones(given, backbones, for_gpu)
        if (images, backbones, for_gpu) == (given.images, given.backbones, given.for_gpu):
            return given
        return replace(given, images=images, backbones=backbones, for_gpu=for_gpu)

    @property
    def _began_on_gpu(self) -> bool:
        if SPLITS in self.fingerprint:
            return SPACE in self.fingerprint
        batches, ours = self.space.get("batch_size"), GradientDescent.gpu_ranges["batch_size"]
        return batches is not None and replace(batches, when=None) == ours

    def _default_backbones(
        self, given: TrainingInputs, at_hand: dict[str, Backbone], for_gpu: bool
    ) -> dict[str, Backbone]:
        """Return the backbones that "auto" had when the study began, whichever it has now."""
        unavailable = dict(given.unavailable)
        if for_gpu and not given.for_gpu:
            larger, reasons = load_defaults([n for n in GPU_BACKBONES if n not in at_hand])
            at_hand, unavailable = at_hand | {b.name: b for b in larger}, unavailable | reasons
        ours = *BACKBONES, *GPU_BACKBONES
        first, *digests = str(self.fingerprint.get(BACKBONE)).split(", ")
        if first != AUTO:  # The caller gave a fingerprint, so only the space names them.
            names = getattr(self.space.get("backbone"), "values", at_hand)
            unused = [name for name in GPU_BACKBONES if not for_gpu and name not in names]
            return {name: backbone for name, backbone in at_hand.items() if name not in unused}
        places = {
            name: digests.index(digest)
            for name, backbone in at_hand.items()
            if (digest := backbone.digest()) in digests
        }
        if len(places) == len(digests) and at_hand.keys() - places.keys() <= set(ours):
            return {name: at_hand[name] for name in sorted(places, key=places.__getitem__)}
        if unavailable:
            raise StudyError(
                f"{self.run_dir} began with pretrained networks, and "
                f"{next(iter(unavailable.values()))}. Resume it where they are available, or "
                "choose a new run folder. Its model needs no download"
            )
        return at_hand

    def _backbone(self, given: Backbone) -> Backbone:
        digest = self.fingerprint.get(BACKBONE)
        if digest is None:
            rules = EARLIER_BACKBONE_RULES.get(self.models_backbone_rules or 0)
            return given.under(rules) if rules else given
        return as_it_began(given, str(digest).split(", "))

    def _earlier_images(self, given: SplitImages, is_auto: bool) -> SplitImages | None:
        if SPLITS in self.fingerprint:
            if self._agrees(given.data, given.splits):
                return None
            ways = itertools.product([None, *self.reading_rules], (True, False))
            found = (_read_and_split(given, *way, is_auto) for way in ways)
            return next((own for own in found if own and self._agrees(own.data, own.splits)), None)
        rules = (
            self.models_reading_rules if self.models_reading_rules in self.reading_rules else None
        )
        if images := rules and _read_and_split(given, rules, self.model_has_no_unit, is_auto):
            return images
        images = _read_and_split(given, None, True, is_auto) if self.model_has_no_unit else None
        is_other = images and (images.data, images.splits.duplicates) != (
            given.data,
            given.splits.duplicates,
        )
        return images if is_other else None

    def _agrees(self, data: ImageSet, splits: Splits) -> bool:
        now = data_fingerprint(data, splits)
        return all(self.fingerprint.get(name) == value for name, value in now.items())


def began_with(run_dir: RunDir) -> Beginning | None:
    """Return what the folder's study began with, or None if it holds no study yet."""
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
        has_earlier_reader=header.get("first_format", 1) < 4,
        has_earlier_greys=of_version_0_1,
        recipes=first_recipe.CHANGED if of_first_release else (),
        unsearched={name: value for name, value in trained.items() if name not in space},
        reading_rules=() if PIXELS in header["fingerprint"] else (FirstRules.version,),
        models_reading_rules=model.reading.rules if model else None,
        models_backbone_rules=model.backbone_rules if model else None,
        model_has_no_unit=bool(model and "unit" not in model.as_stored),
    )


def _read_and_split(
    given: SplitImages, rules: int | None, by_image: bool, is_auto: bool
) -> SplitImages | None:
    """Return the images under any other `rules`, and with `by_image` as before there were units."""
    with suppress(ValueError):  # Those rules refuse it, so the study had others.
        if data := _read_again(given.data, rules) if rules else given.data:
            data, duplicates = as_single_images(data) if by_image else (data, None)
            splits = draw_splits(data, given.folds, given.seed, is_auto, duplicates)
            return SplitImages(data, splits, given.folds, given.seed)
    return None


def _read_again(data: ImageSet, rules: int) -> ImageSet | None:
    """Read the same source under other rules, and keep the caller's later edits if they fit."""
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
