"""Up to version 0.2 every slice was a case, and duplicates were sought among single slices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctbade_tune.vision.data.duplicates import Duplicate, copies_among
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, members_of


def as_single_images(data: ImageSet) -> tuple[ImageSet, list[Duplicate]]:
    """Return the set and its duplicates as they were then. A unit that the caller names holds."""
    data = data if data.unit == IMAGE or data.account.unit_is_given else replace(data, unit=IMAGE)
    singles = members_of(IMAGE, [], data.patients)
    return data, sorted(copies_among(data, singles, data.thumbnails, np.arange(len(data))))
