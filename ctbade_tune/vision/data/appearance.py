"""A model knows how its training images look, so that it can warn of images of another kind.

It keeps a Gaussian of coarse features: a small picture, the spread of greys, sharpness and colour.
These need no network, so the check is the same for every model and costs next to nothing.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.files import write_text
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.stacks import Inputs, Stacks, subset

APPEARANCE = "appearance.json"

_FEWEST, _MOST, _SLICES, _AT_ONCE = 30, 600, 5, 64
_GRID, _QUANTILES = 6, (2, 10, 25, 50, 75, 90, 98)
_SHRINKAGE, _PARTS = 0.05, 5
_USUAL, _RARE, _MARGIN = 0.9, 0.99, 1.1  # These are quantiles of held-out distances, and a factor.
# A warning takes this share of the cases beyond the limit, or that of several beyond the usual.
_SHARE_OF_RARE, _SHARE_OF_UNUSUAL, _SEVERAL = 0.2, 0.7, 8


class Appearance(NamedTuple):
    """Whitened features are rarely longer than `limit`, and one in ten is longer than `usual`."""

    mean: Floats
    whitening: Floats
    limit: float = 0.0
    usual: float = 0.0

    @classmethod
    def of(cls, inputs: Inputs, rows: Ints) -> Appearance | None:
        """Return how these cases look, or None if they are too few to tell."""
        if len(rows) < _FEWEST:
            return None
        features = _features(subset(inputs, rows[spread(len(rows), _MOST)]))
        # Neighbours are often one patient's, so each part is a run of them.
        parts = np.array_split(np.arange(len(features)), _PARTS)
        held_out = [cls._fit(np.delete(features, at, 0))._distances(features[at]) for at in parts]
        usual, rare = np.quantile(np.concatenate(held_out), [_USUAL, _RARE]).tolist()
        return cls._fit(features)._replace(limit=_MARGIN * rare, usual=usual)

    @classmethod
    def _fit(cls, features: Floats) -> Appearance:
        scale = features.std(axis=0) + 0.01
        correlations = np.cov(features / scale, rowvar=False)
        shrinkage = _SHRINKAGE + len(scale) / len(features) / 4
        root = np.linalg.cholesky(correlations + shrinkage * np.eye(len(scale)))
        return cls(features.mean(axis=0), np.linalg.inv(root) / scale)

    def _distances(self, features: Floats) -> Floats:
        return np.asarray(np.linalg.norm((features - self.mean) @ self.whitening.T, axis=1))

    def _unlike(self, inputs: Inputs) -> list[int]:
        """Return the cases that are far off, if they are too many to be chance."""
        distances = self._distances(_features(inputs)) - 1e-6
        if len(distances) >= _SEVERAL and (distances > self.usual).mean() >= _SHARE_OF_UNUSUAL:
            return np.flatnonzero(distances > self.usual).tolist()
        are_rare = distances > self.limit
        return np.flatnonzero(are_rare).tolist() if are_rare.mean() >= _SHARE_OF_RARE else []

    def warnings(self, inputs: Inputs, unit: str, names: Sequence[str] = ()) -> list[str]:
        """Return a warning if a notable share of these cases are unlike the training set's."""
        if not (len(inputs) and (unlike := self._unlike(inputs))):
            return []
        example = f", such as {names[unlike[0]]}," if names else ""
        return [
            f"{len(unlike)} of {len(inputs)} {unit}s{example} look unlike those that the model was "
            "trained on, so its answers may mean nothing, however sure they seem. Check the "
            "modality, the body part and the window."
        ]

    def write(self, folder: Path) -> None:
        fields = {name: np.round(own, 6).tolist() for name, own in self._asdict().items()}
        write_text(folder / APPEARANCE, json.dumps(fields))

    @classmethod
    def read(cls, folder: Path) -> Appearance | None:
        if not (folder / APPEARANCE).exists():
            return None
        stored = json.loads((folder / APPEARANCE).read_text(encoding="utf-8"))
        count = _features(np.zeros((1, 4, 4, 1), np.uint8)).shape[1]
        mean, whitening = (np.array(stored[name], float) for name in ("mean", "whitening"))
        limits = float(stored["limit"]), float(stored["usual"])
        return cls(mean.reshape(count), whitening.reshape(count, count), *limits)


def _features(inputs: Inputs) -> Floats:
    """Return a row for each case. Saved models depend on these, so they must not change."""
    is_stack = len(inputs.shape) == 5
    slices = spread(inputs.shape[1], _SLICES)
    if isinstance(inputs, Stacks):
        inputs, slices = Stacks(inputs.pictures, inputs.rows[:, slices]), [*range(len(slices))]
    rows = []
    for first in range(0, len(inputs), _AT_ONCE):
        for case in inputs[first : first + _AT_ONCE]:
            pictures = [case[at] for at in slices] if is_stack else [case]
            rows.append(np.mean(list(map(_of_a_picture, pictures)), axis=0))
    return np.array(rows)


def _of_a_picture(picture: Pixels) -> Floats:
    grey = Image.fromarray(picture.mean(axis=2, dtype=np.float32) / 255)
    fine, middle, coarse, grid = (
        np.asarray(grey.resize((side, side), Image.Resampling.BOX)) for side in (64, 32, 16, _GRID)
    )
    edges = [
        np.abs(np.diff(own, axis=at)).mean() for own in (fine, middle, coarse) for at in (0, 1)
    ]
    colour = np.ptp(picture[::4, ::4], axis=2).mean() / 255
    sharpness = np.log(np.add(edges, 1e-3)) / 4
    return np.hstack([grid.ravel(), np.percentile(middle, _QUANTILES), sharpness, colour])
