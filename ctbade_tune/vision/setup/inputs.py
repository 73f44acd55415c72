"""`TrainingInputs` holds what a trainer trains on, and a fingerprint for a resume to check."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import IMAGE
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.members import Backbones
from ctbade_tune.vision.recipes import SCANS, Recipe, make_recipe
from ctbade_tune.vision.setup.backbone_loading import load_backbones
from ctbade_tune.vision.setup.split_images import SplitImages
from ctbade_tune.vision.targets import CLASS
from ctbade_tune.vision.training.cache import FeatureCache
from ctbade_tune.vision.versions import reading_rules
from ctbade_tune.vision.wanted import AUTO, BACKBONE, Wanted

# Journals store these keys of the fingerprint.
DATA, PIXELS, SPLITS, SPACE = "the data set", "the pixels", "the splits", "the size of the space"

_ROOMY_GB = 6  # An accelerator with this much memory gets the larger space.


@dataclass(frozen=True, eq=False)
class TrainingInputs:
    """These are the images, backbones and recipe. `unavailable` says why a default is absent."""

    images: SplitImages
    recipe_name: str
    backbones: Backbones
    unavailable: Mapping[str, str]
    for_gpu: bool
    cache_gb: float
    # The cache is made at once, so that the driver owns it and the workers share it.
    cache: FeatureCache = field(init=False)
    deployment_costs: dict[str, dict[str, float]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        pixels, rows = self.images.cases.images, self.images.case_splits.development
        object.__setattr__(self, "cache", FeatureCache(pixels, rows, self.cache_gb * 1e9))

    @classmethod
    def of(
        cls, images: SplitImages, wanted: Wanted, device: Device, cache_gb: float
    ) -> TrainingInputs:
        for_gpu = wanted.recipe == AUTO and device.memory_gb >= _ROOMY_GB
        backbones, unavailable = load_backbones(wanted, images.data.size, for_gpu)
        return cls(images, wanted.recipe, backbones, unavailable, for_gpu, cache_gb)

    @cached_property
    def recipe(self) -> Recipe:
        cases, count = self.images.cases, len(self.images.case_splits.folds[0][0])
        return make_recipe(self.recipe_name, [*self.backbones], cases, count, self.for_gpu)

    @property
    def fingerprint(self) -> dict[str, Any]:
        digests = [backbone.digest() for backbone in self.backbones.values()]
        digests = [AUTO, *digests] if self.recipe_name == AUTO else digests
        return {
            **data_fingerprint(self.images.data, self.images.splits),
            BACKBONE: ", ".join(digests) or None,
            # Stored studies do not name the defaults of these two.
            **({"the transfer": SCANS.name} if self.recipe_name == SCANS.name else {}),
            **({SPACE: "for a GPU"} if self.for_gpu else {}),
        }


def data_fingerprint(data: ImageSet, splits: Splits) -> dict[str, Any]:
    sides = [part.tolist() for part in (splits.test, *(held for _, held in splits.folds))]
    reading = data.reading
    # The digest follows the files, so how they became pixels is named where that is a choice.
    pixels = f"rules {reading.rules}, window {reading.window}, slices {reading.slices}"
    pixels += ", all deep pictures as CT" if reading.deep_is_ct and reading.ranges else ""
    pixels += "" if reading.ct_offset is None else f", water at {reading.ct_offset:g}"
    # These get no keys of their own, since `initial=` compares only keys that both studies have.
    kind = "" if data.unit == IMAGE else f", by {data.unit}"
    kind += "" if data.target == CLASS else f", as target={data.target!r}"
    return {
        DATA: f"{len(data)} images of {data.classes}, digest {data.digest}{kind}",
        "the image size": f"{data.size} px, {data.channels} channels",
        SPLITS: hashlib.sha256(repr(sides).encode()).hexdigest()[:16],
        **({PIXELS: pixels} if reading_rules(reading.rules).one_scale and not data.plain else {}),
    }
