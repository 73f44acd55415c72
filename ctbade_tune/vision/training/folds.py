"""This module decides how many folds the development images get. It needs no torch."""

from __future__ import annotations

from contextlib import suppress

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.duplicates import Duplicate, find_duplicates
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import members_of
from ctbade_tune.vision.data.splits import Splits, make_splits

_FOLDS, _MOST_FOLDS, _LARGE = 5, 10, 5000


def draw_splits(
    data: ImageSet,
    folds: int | None,
    seed: int,
    cross_validate: bool,
    duplicates: list[Duplicate] | None = None,
) -> Splits:
    """Split the images into that many folds, and a test split.

    Without a number there is one fold, or with `cross_validate` as many as the patients allow.
    """
    if folds is not None or not cross_validate:
        return make_splits(data, folds, seed, duplicates)
    duplicates = find_duplicates(data) if duplicates is None else duplicates
    cases = len(members_of(data.unit, data.slices, data.patients))
    for count in range(_MOST_FOLDS if cases > _LARGE else _FOLDS, 2, -1):
        with suppress(DataError):
            return make_splits(data, count, seed, duplicates)
    return make_splits(data, 2, seed, duplicates)
