"""What a trainer trains on, and the fingerprint by which a resume knows it again."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.training.auto.recipe import Auto
from ctbade_tune.vision.training.auto.space import AUTO
from ctbade_tune.vision.training.recipes import TRANSFERS, FromScratch, Recipe
from ctbade_tune.vision.versions import reading_rules

# Keys of the fingerprint, which journals store.
BACKBONE, PIXELS, SPLITS = "the backbone", "the pixels", "the splits"


@dataclass(frozen=True, eq=False)
class TrainingInputs:
    data: ImageSet
    splits: Splits
    backbones: Mapping[str, Backbone]
    folds: int | None
    split_seed: int
    transfer: str
    cache_gb: float
    auto: bool = False
    unavailable: Mapping[str, str] = field(default_factory=dict)  # backbones, each with the reason
    # Made at once, so that the driver owns its cache and the workers share it.
    recipe: Recipe = field(init=False)

    def __post_init__(self) -> None:
        recipe: Recipe = FromScratch(self.data, len(self.splits.folds[0][0]))
        if self.auto:
            recipe = Auto(self.data, self.backbones, self.splits.development)
        elif self.backbones:
            rows, most_bytes = self.splits.development, self.cache_gb * 1e9
            recipe = TRANSFERS[self.transfer](self.data, self.backbones, rows, most_bytes)
        object.__setattr__(self, "recipe", recipe)

    @property
    def fingerprint(self) -> dict[str, Any]:
        digests = [AUTO] * self.auto + [each.digest() for each in self.backbones.values()]
        return {
            **data_fingerprint(self.data, self.splits),
            BACKBONE: ", ".join(digests) or None,
            # Only where it is not the default, which stored studies do not name.
            **({} if self.transfer == "general" else {"the transfer": self.transfer}),
        }


def data_fingerprint(data: ImageSet, splits: Splits) -> dict[str, Any]:
    sides = [part.tolist() for part in (splits.test, *(held for _, held in splits.folds))]
    reading = data.reading
    # The digest follows the files, so how they became pixels is named where that is a choice.
    pixels = f"rules {reading.rules}, window {reading.window}, slices {reading.slices}"
    pixels += ", all deep pictures as CT" * (reading.deep_is_ct and bool(reading.ranges))
    pixels += "" if reading.ct_offset is None else f", water at {reading.ct_offset:g}"
    return {
        "the data set": f"{len(data)} images of {data.classes}, digest {data.digest}",
        "the image size": f"{data.size} px, {data.channels} channels",
        SPLITS: hashlib.sha256(repr(sides).encode()).hexdigest()[:16],
        **({PIXELS: pixels} if reading_rules(reading.rules).one_scale and not data.plain else {}),
    }
