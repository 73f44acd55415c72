"""The frozen part's output, computed once for a few views of each image."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ctbade_tune.files import TemporaryFolder
from ctbade_tune.parameters import Ints
from ctbade_tune.terminal import can_draw_bar
from ctbade_tune.vision.augment import augment, to_tensor
from ctbade_tune.vision.backbones import Backbone
from ctbade_tune.vision.imageset import Pixels
from ctbade_tune.vision.networks import inference_batch, on_device, pooled
from ctbade_tune.vision.randomness import seeded

# Views 0 and 1 are plain, the others augmented; the odd ones are mirrored.
VIEWS = 6
_STRENGTH = 0.7


class FrozenOutputs:
    """Half-precision files in a temporary folder, which local workers map and do not copy."""

    def __init__(self, backbone: Backbone, images: Pixels, rows: Ints) -> None:
        self._backbone, self._images, self._rows = backbone, images, rows
        self._folder = TemporaryFolder()
        self._outputs: dict[int, Any] = {}

    def compute(self, cuts: Collection[int], device: torch.device) -> None:
        """All missing cuts in one pass."""
        missing = set(cuts) - set(self._outputs)
        if not missing:
            return
        if not self._folder.path.exists():  # on another machine
            self._folder = TemporaryFolder()
        stages = on_device(copy.deepcopy(self._backbone.stages[: max(missing)]), device)
        files: dict[int, Any] = {}
        step = inference_batch(device, self._images.shape[1])
        work = [(v, first) for v in range(VIEWS) for first in range(0, len(self._rows), step)]
        with seeded(0, device), torch.no_grad():
            for view, first in tqdm(work, "frozen stages", disable=not can_draw_bar()):
                batch = to_tensor(self._images[self._rows[first : first + step]], device)
                batch = augment(batch.flip(3) if view % 2 else batch, _STRENGTH * (view > 1), False)
                for cut, stage in enumerate(stages, 1):
                    batch = stage(batch)
                    if cut in missing:
                        output = self._storable(batch, cut)
                        if cut not in files:
                            files[cut] = self._create(cut, output.shape[1:])
                        files[cut][view, first : first + step] = output
        for cut, file in files.items():
            file.flush()
            self._outputs[cut] = np.memmap(file.filename, np.float16, "r", shape=file.shape)

    def batch(self, cut: int, rows: Ints, views: Ints | int, device: torch.device) -> Tensor:
        stored = np.asarray(self._outputs[cut][views, self._rows.searchsorted(rows)])
        features = torch.from_numpy(stored).to(device).float()
        return features.permute(0, 3, 1, 2) if features.ndim == 4 else features

    def _storable(self, features: Tensor, cut: int) -> Any:
        features = pooled(features) if cut == len(self._backbone.stages) else features
        features = features.permute(0, 2, 3, 1) if features.ndim == 4 else features
        return features.clamp(-65504, 65504).half().cpu().numpy()

    def _create(self, cut: int, shape: tuple[int, ...]) -> Any:
        path = self._folder.path / f"{cut}-{uuid.uuid4().hex}"
        return np.memmap(path, np.float16, "w+", shape=(VIEWS, len(self._rows), *shape))


def draw_views(count: int, augmented_share: float, mirror: bool) -> Ints:
    augmented = torch.rand(count) < augmented_share
    pairs = torch.randint(1, VIEWS // 2, (count,)) * augmented
    return np.asarray(2 * pairs + torch.randint(1 + mirror, (count,)), dtype=np.intp)
