"""Up to version 0.2 every slice was a case, and duplicates were sought among single slices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Params
from ctbade_tune.vision.data.duplicates import Duplicate, copies_among
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, members_of
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.recipes import Recipe


def without_stack_defaults(defaults: Params, recipe: Recipe, trained: Mapping[str, Any]) -> Params:
    """Return the defaults without what we changed for stacks, if the `recipe` is for images.

    A value that the study `trained` with was the user's, even if it is our default for stacks.
    """
    if "slices" not in defaults or "slices" in recipe.defaults:
        return defaults
    ours = {name: value for kind in KINDS.values() for name, value in kind.stack_defaults.items()}
    return {
        name: recipe.defaults[name]
        if name in ours and ours[name] == value != trained.get(name)
        else value
        for name, value in defaults.items()
        if name in recipe.defaults or name not in (*ours, "slices")
    }


def as_single_images(data: ImageSet) -> tuple[ImageSet, list[Duplicate]]:
    """Return the set and its duplicates as they were then. A unit that the caller names holds."""
    data = data if data.unit == IMAGE or data.account.unit_is_given else replace(data, unit=IMAGE)
    singles = members_of(IMAGE, [], data.patients)
    return data, sorted(copies_among(data, singles, data.thumbnails, np.arange(len(data))))
