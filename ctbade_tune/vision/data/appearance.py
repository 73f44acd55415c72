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
_USUAL, _MARGIN = 0.99, 1.1  # The limit is this quantile of held-out distances, times this.
_NOTABLE_SHARE = 0.2  # Among many images a few odd ones are to be expected.


class Appearance(NamedTuple):
    """A case is unlike the training set if its whitened features are longer than `limit`."""

    mean: Floats
    whitening: Floats
    limit: float = 0.0

    @classmethod
    def of(cls, inputs: Inputs, rows: Ints) -> Appearance | None:
        """Return how these cases look, or None if they are too few to tell."""
        if len(rows) < _FEWEST:
            return None
        features = _features(subset(inputs, rows[spread(len(rows), _MOST)]))
        # Neighbours are often one patient's, so each part is a run of them.
        parts = np.array_split(np.arange(len(features)), _PARTS)
        held_out = [cls._fit(np.delete(features, at, 0))._distances(features[at]) for at in parts]
        limit = _MARGIN * float(np.quantile(np.concatenate(held_out), _USUAL))
        return cls._fit(features)._replace(limit=limit)

    @classmethod
    def _fit(cls, features: Floats) -> Appearance:
        scale = features.std(axis=0) + 0.01
        correlations = np.cov(features / scale, rowvar=False)
        shrinkage = _SHRINKAGE + len(scale) / len(features) / 4
        root = np.linalg.cholesky(correlations + shrinkage * np.eye(len(scale)))
        return cls(features.mean(axis=0), np.linalg.inv(root) / scale)

    def _distances(self, features: Floats) -> Floats:
        return np.asarray(np.linalg.norm((features - self.mean) @ self.whitening.T, axis=1))

    def are_unlike(self, inputs: Inputs) -> np.ndarray:
        return self._distances(_features(inputs)) > self.limit + 1e-6

    def warnings(self, inputs: Inputs, unit: str, names: Sequence[str] = ()) -> list[str]:
        """Return a warning if a notable share of these cases are unlike the training set's."""
        unlike = np.flatnonzero(self.are_unlike(inputs)).tolist() if len(inputs) else []
        if not unlike or len(unlike) < _NOTABLE_SHARE * len(inputs):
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
        return cls(mean.reshape(count), whitening.reshape(count, count), float(stored["limit"]))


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
