"""The frozen stages' output, stored for a few views of each image as far as there is room."""

from __future__ import annotations

import copy
import math
import shutil
from collections.abc import Callable, Collection
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import torch
from numpy.lib.format import open_memmap
from torch import Tensor, nn
from tqdm import tqdm

from ctbade_tune.core.parameters import Ints
from ctbade_tune.files import TemporaryFolder, replacing
from ctbade_tune.terminal import can_draw_bar
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import pooled
from ctbade_tune.vision.models.randomness import seeded

_LARGEST_HALF = 65504


class Views(NamedTuple):
    """Views 0 and 1 are plain, the others have been through `change`; the odd ones are mirrored."""

    number: int
    change: Callable[[Tensor, Device], Tensor]

    def make(self, batch: Tensor, views: Ints, device: Device) -> Tensor:
        each = views.reshape(-1, 1, 1, 1)
        if (views % 2).any():
            batch = torch.where(device.send(each % 2 == 1), batch.flip(3), batch)
        if (views > 1).any():
            batch = torch.where(device.send(each > 1), self.change(batch, device), batch)
        return batch

    def draw(self, count: int, augmented_share: float, mirror: bool) -> Ints:
        augmented = torch.rand(count) < augmented_share
        pairs = torch.randint(1, self.number // 2, (count,)) * augmented
        return np.asarray(2 * pairs + torch.randint(1 + mirror, (count,)), dtype=np.intp)


class FrozenOutputs:
    """Half-precision files in a temporary folder. The processes of a machine fill and map them.

    This object holds none of them, so it is small when it travels to a worker.
    """

    def __init__(
        self, backbone: Backbone, images: Pixels, rows: Ints, views: Views, most_bytes: float
    ) -> None:
        self.images, self.rows, self.views = images, rows, views
        self._backbone, self._most_bytes = backbone, most_bytes
        self._folder = TemporaryFolder()

    def compute(self, cuts: Collection[int], device: Device) -> None:
        """Each view goes to the first process that comes for it; then all wait for the last."""
        folder = self._folder.on_this_machine()
        with filelock.FileLock(folder / "lock"):
            self._create(folder, [cut for cut in cuts if not (folder / f"{cut}.npy").exists()])
        views = [view for view in range(self.views.number) if _lacking(folder, cuts, view)]
        for patience, shown in ((0, bool(views) and can_draw_bar()), (-1, False)):
            for view in tqdm(views, "frozen stages", unit="view", disable=not shown):
                lock = filelock.FileLock(folder / f"{view}.lock", timeout=patience)
                with suppress(filelock.Timeout), lock:
                    if lacking := _lacking(folder, cuts, view):
                        self._fill(folder, lacking, view, device)

    def stored(self, cut: int) -> np.ndarray:
        """By view and by place in `rows`, whose last images may have found no room."""
        array: np.ndarray = np.load(self._folder.on_this_machine() / f"{cut}.npy", mmap_mode="r")
        return array

    def stages(self, cut: int, device: Device) -> nn.Sequential:
        return device.place(nn.Sequential(*copy.deepcopy(self._backbone.stages[:cut]))).eval()

    def storable(self, features: Tensor, cut: int) -> Tensor:
        features = pooled(features) if cut == len(self._backbone.stages) else features
        features = features.permute(0, 2, 3, 1) if features.ndim == 4 else features
        return features.float().clamp(-_LARGEST_HALF, _LARGEST_HALF).half()

    def _create(self, folder: Path, cuts: list[int]) -> None:
        if not cuts:
            return
        shapes, probe = {}, Device.choose("cpu").batch(self.images[self.rows[:1]])
        with torch.no_grad():
            for cut, stage in enumerate(self._backbone.stages[: max(cuts)], 1):
                probe = stage(probe)
                if cut in cuts:
                    shapes[cut] = self.storable(probe, cut).shape[1:]
        an_image = 2 * self.views.number * sum(map(math.prod, shapes.values()))
        taken = sum(path.stat().st_size for path in folder.glob("*.npy"))
        # A write to a mapped file on a full disk kills the process, so half of the disk stays free.
        room = min(self._most_bytes, shutil.disk_usage(folder).free / 2) - taken
        count = int(np.clip(room / an_image, 0, len(self.rows)))
        for cut, shape in shapes.items():
            with replacing(folder / f"{cut}.npy") as partial:
                open_memmap(partial, "w+", np.float16, (self.views.number, count, *shape))

    def _fill(self, folder: Path, cuts: list[int], view: int, device: Device) -> None:
        files = {cut: open_memmap(folder / f"{cut}.npy") for cut in cuts}
        stages = self.stages(max(cuts), device)

        def store(part: slice) -> None:
            batch = device.batch(self.images[self.rows[part]])
            batch = self.views.make(batch, np.full(len(batch), view), device)
            # Validation reads the plain views, and must give what the saved model will.
            with device.autocast() if view > 1 else nullcontext():
                for cut, stage in enumerate(stages, 1):
                    batch = stage(batch)
                    if cut in files:
                        place = files[cut][view, part]
                        place[:] = self.storable(batch[: len(place)], cut).cpu().numpy()

        count = max(file.shape[1] for file in files.values())
        with seeded(view, device.where), torch.no_grad():
            device.in_parts(store, count, device.inference_batch(self.images.shape[1]))
        for cut, file in files.items():
            file.flush()
            _mark(folder, cut, view).touch()


def _mark(folder: Path, cut: int, view: int) -> Path:
    return folder / f"{cut}-{view}.done"


def _lacking(folder: Path, cuts: Collection[int], view: int) -> list[int]:
    return [cut for cut in cuts if not _mark(folder, cut, view).exists()]
