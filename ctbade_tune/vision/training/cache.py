"""The one feature cache runs frozen stages once on each machine, into temporary files."""

from __future__ import annotations

import hashlib
import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import torch
from numpy.lib.format import open_memmap
from torch import Tensor, nn
from tqdm import tqdm

from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import TrialStopped
from ctbade_tune.files import check_room, replacing
from ctbade_tune.scratch_folders import ScratchFolder
from ctbade_tune.terminal import can_draw_bar
from ctbade_tune.vision.data.stacks import Inputs
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.models.slicing import Slicing
from ctbade_tune.vision.training.pace import Pace


class Views(NamedTuple):
    """An image has `number` views. The odd ones are mirrored, and from 2 on `change` applies."""

    number: int = 1
    change: Callable[[Tensor, Device], Tensor] | None = None

    def make(self, batch: Tensor, views: Ints, device: Device) -> Tensor:
        view_of_image = views.reshape(-1, 1, 1, 1)
        if (views % 2).any():
            batch = torch.where(device.send(view_of_image % 2 == 1), batch.flip(3), batch)
        if self.change and (views > 1).any():
            batch = torch.where(device.send(view_of_image > 1), self.change(batch, device), batch)
        return batch

    def draw(self, count: int, augmented_share: float, mirror: bool) -> Ints:
        augmented = torch.rand(count) < augmented_share
        pairs = torch.randint(1, self.number // 2, (count,)) * augmented
        return np.asarray(2 * pairs + torch.randint(1 + mirror, (count,)), dtype=np.intp)


class Extraction(NamedTuple):
    """An extraction says how to compute one set of features.

    Attributes:
        name: tells this extraction from the others.
        resolution: of the images as the stages see them.
        stages: returns a copy of the first so many stages.
        storable: turns the output of so many stages into what is stored.
        views: of each image.
        most_bytes: beyond this the last images are left out. None insists on all of them.
        slicing: of stacks, whose slices' features are stored summarised.
    """

    name: str
    resolution: int
    stages: Callable[[int], nn.Sequential]
    storable: Callable[[Tensor, int], Tensor]
    views: Views = Views()
    most_bytes: float | None = None
    slicing: Slicing = Slicing()


class FeatureCache:
    """The features of the images in `rows` lie in files that a machine's processes share.

    The files are temporary, so no study keeps an image's features. This object holds none of them,
    so it is small when it travels to a worker.
    """

    def __init__(self, images: Inputs, rows: Ints, most_bytes: float) -> None:
        self.images, self.rows, self.most_bytes = images, rows, most_bytes
        self.folder = ScratchFolder()

    def get(
        self, extraction: Extraction, cuts: Sequence[int], device: Device, pace: Pace | None = None
    ) -> list[np.ndarray]:
        """Return the output after each number of stages, by view and by place in `rows`.

        A missing view is computed by the first process that asks for it, and the others wait.
        """
        key = hashlib.sha256(extraction.name.encode()).hexdigest()[:16]
        (folder := self.folder.on_this_machine() / key).mkdir(exist_ok=True)
        views = [view for view in range(extraction.views.number) if _lacking(folder, cuts, view)]
        filler = _Filler(self, folder, extraction, max(cuts), device, pace or Pace())
        with filelock.FileLock(folder / "lock"):
            if new := [cut for cut in cuts if not (folder / f"{cut}.npy").exists()]:
                filler.create(new)
        for patience, shown in ((0, len(views) > 1 and can_draw_bar()), (-1, False)):
            for view in tqdm(views, "frozen stages", unit="view", disable=not shown):
                lock = filelock.FileLock(folder / f"{view}.lock", timeout=patience)
                with suppress(filelock.Timeout), lock:
                    if lacking := _lacking(folder, cuts, view):
                        filler.fill(lacking, view)
        return [np.load(folder / f"{cut}.npy", mmap_mode="r") for cut in cuts]


@dataclass
class _Filler:
    cache: FeatureCache
    folder: Path
    extraction: Extraction
    depth: int
    device: Device
    pace: Pace

    @cached_property
    def _stages(self) -> nn.Sequential:
        place = partial(self.device.place, self.extraction.stages(self.depth))
        return self.device.persist(place, lambda: False).eval()

    def _features(self, part: slice, view: int, cuts: list[int]) -> dict[int, np.ndarray]:
        device, extraction = self.device, self.extraction

        def storables(pictures: Tensor) -> list[Tensor]:
            found, views = [], np.full(len(pictures), view)
            batch = extraction.views.make(device.batch(pictures), views, device)
            # Validation reads the plain views, which must give what the saved model will.
            with torch.no_grad(), device.autocast() if view > 1 else nullcontext():
                for cut, stage in enumerate(list(self._stages)[: max(cuts)], 1):
                    batch = stage(batch)
                    found += [extraction.storable(batch, cut).clone()] if cut in cuts else []
            return found

        inputs, slicing = device.send(self.cache.images[self.cache.rows[part]]), extraction.slicing
        outputs = slicing.through(storables, inputs, device.inference_batch(extraction.resolution))
        pairs = zip(sorted(set(cuts)), outputs, strict=True)
        return {cut: slicing.summarise(output).cpu().numpy() for cut, output in pairs}

    def create(self, cuts: list[int]) -> None:
        samples, most_bytes = self._features(slice(1), 0, cuts), self.extraction.most_bytes
        views, count = self.extraction.views.number, len(self.cache.rows)
        an_image = views * sum(sample.nbytes for sample in samples.values())
        if most_bytes is None:
            cure = "set TMPDIR to a larger disk"
            check_room(self.folder, count * an_image, "a backbone's features", cure)
        else:
            # A write to a mapped file on a full disk kills the process, so half of it stays free.
            room = min(most_bytes, shutil.disk_usage(self.folder).free / 2)
            room -= sum(path.stat().st_size for path in self.folder.glob("*.npy"))
            count = min(max(math.floor(room / an_image), 0), count)
        for cut, sample in samples.items():
            with replacing(self.folder / f"{cut}.npy") as path:
                # The mapping is dropped at once, since Windows cannot rename a mapped file.
                open_memmap(path, "w+", sample.dtype, (views, count, *sample.shape[1:]))

    def fill(self, cuts: list[int], view: int) -> None:
        files = {cut: open_memmap(self.folder / f"{cut}.npy") for cut in cuts}

        def store(part: slice) -> None:
            if self.pace.share_spent > 1:
                raise TrialStopped("the time ran out before all features were computed")
            for cut, features in self._features(part, view, cuts).items():
                place = files[cut][view, part]
                place[:] = features[: len(place)]

        count, device = max(file.shape[1] for file in files.values()), self.device
        at_once = device.inference_batch(self.extraction.resolution)
        with seeded(view, device.where):
            device.in_parts(store, count, max(at_once // self.extraction.slicing.pictures, 1))
        for cut, file in files.items():
            file.flush()
            _mark(self.folder, cut, view).touch()


def _mark(folder: Path, cut: int, view: int) -> Path:
    return folder / f"{cut}-{view}.done"


def _lacking(folder: Path, cuts: Sequence[int], view: int) -> list[int]:
    return [cut for cut in cuts if not _mark(folder, cut, view).exists()]
