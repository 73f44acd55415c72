"""The folds of the development images, and on how many of them trials are compared."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.splits import Splits, make_splits

_FOLDS, _MOST_FOLDS, _LARGE = 5, 10, 5000
# With fewer, two good trials cannot be told apart. With more, each network has less of the time.
_IMAGES, _OF_TWO_CLASSES, _OF_EACH_CLASS = 300, 40, 5


def grouped_folds(data: ImageSet, folds: int | None, seed: int) -> Splits:
    """Unless told, as many as the rarest class has patients for."""
    if folds is None:
        for count in range(_MOST_FOLDS if len(data) > _LARGE else _FOLDS, 2, -1):
            with suppress(DataError):
                return make_splits(data, count, seed)
    return make_splits(data, folds or 2, seed)


def scored_folds(data: ImageSet, splits: Splits) -> int:
    """A trial trains a network for each of the first so many folds, and is scored on those."""
    counts = np.cumsum([np.bincount(data.labels[rows]) for _, rows in splits.folds], axis=0)
    counts.sort(axis=1)
    enough = counts.sum(axis=1) >= 0.95 * _IMAGES
    enough &= (counts[:, -2] >= _OF_TWO_CLASSES) & (counts[:, 0] >= _OF_EACH_CLASS)
    return int(enough.argmax()) + 1 if enough.any() else len(splits.folds)
