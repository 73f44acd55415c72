"""The frozen part's output, computed once for a few views of each image."""

from __future__ import annotations

import copy
import math
import uuid
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ctbade_tune.files import TemporaryFolder, check_room
from ctbade_tune.parameters import Ints
from ctbade_tune.terminal import can_draw_bar
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.networks import inference_batch, on_device, pooled, to_tensor
from ctbade_tune.vision.models.randomness import seeded


class Views(NamedTuple):
    """Views 0 and 1 are plain, the others have been through `change`; the odd ones are mirrored."""

    number: int
    change: Callable[[Tensor], Tensor]

    def make(self, batch: Tensor, view: int) -> Tensor:
        batch = batch.flip(3) if view % 2 else batch
        return self.change(batch) if view > 1 else batch

    def draw(self, count: int, augmented_share: float, mirror: bool) -> Ints:
        augmented = torch.rand(count) < augmented_share
        pairs = torch.randint(1, self.number // 2, (count,)) * augmented
        return np.asarray(2 * pairs + torch.randint(1 + mirror, (count,)), dtype=np.intp)


class FrozenOutputs:
    """Half-precision files in a temporary folder, which local workers map and do not copy."""

    def __init__(self, backbone: Backbone, images: Pixels, rows: Ints, views: Views) -> None:
        self._backbone, self._images, self._rows, self._views = backbone, images, rows, views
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
        firsts = range(0, len(self._rows), step)
        work = [(view, first) for view in range(self._views.number) for first in firsts]
        with seeded(0, device), torch.no_grad():
            for view, first in tqdm(work, "frozen stages", disable=not can_draw_bar()):
                batch = to_tensor(self._images[self._rows[first : first + step]], device)
                batch = self._views.make(batch, view)
                outputs = {}
                for cut, stage in enumerate(stages, 1):
                    batch = stage(batch)
                    if cut in missing:
                        outputs[cut] = self._storable(batch, cut)
                files = files or self._create(outputs)
                for cut, output in outputs.items():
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

    def _create(self, samples: dict[int, Any]) -> dict[int, Any]:
        folder, leading = self._folder.path, (self._views.number, len(self._rows))
        shapes = {cut: (*leading, *sample.shape[1:]) for cut, sample in samples.items()}
        needed = 2 * sum(map(math.prod, shapes.values()))
        cure = "set TMPDIR to a larger disk, or search fewer values of `frozen`"
        check_room(folder.parent, needed, "the frozen stages' output", cure)
        return {
            cut: np.memmap(folder / f"{cut}-{uuid.uuid4().hex}", np.float16, "w+", shape=shape)
            for cut, shape in shapes.items()
        }
