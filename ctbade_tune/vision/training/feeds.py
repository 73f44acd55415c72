"""A feed gives one training its batches, on the device."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Ints, Params
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.stacks import Stacks, read_rows, stretch
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.training.augment import augment, erase, mirror_some, turn_some
from ctbade_tune.vision.training.cache import Extraction, FeatureCache

_UPLOAD_BYTES = 2**26


class Feed(Protocol):
    """A feed gives batches that have been through the first `start` stages of the network."""

    start: int

    def augmented(self, rows: Ints) -> Tensor: ...

    def plain(self, rows: Ints, mirrored: bool) -> Tensor: ...

    def evict(self) -> bool:
        """Give up the device's memory, and return whether there was any to give."""


class PixelFeed:
    """Feed images. They are resized before they are augmented, which is cheaper."""

    start = 0

    def __init__(self, images: Pixels, params: Params, device: Device, resize: nn.Module) -> None:
        self._stock, self._params, self._device = _Stock(images, device), params, device
        self._resize = device.persist(partial(device.place, resize), self.evict)

    def plain(self, rows: Ints, mirrored: bool) -> Tensor:
        batch: Tensor = self._resize(self._stock.batch(rows))
        return batch.flip(3) if mirrored else batch

    def augmented(self, rows: Ints) -> Tensor:
        return self.changed(self.plain(rows, False))

    def changed(self, batch: Tensor) -> Tensor:
        params, device = self._params, self._device
        if params["mirror"]:
            batch = mirror_some(batch, device)
        if params.get("rotation"):
            batch = turn_some(batch, device)
        batch = augment(batch, device, params["augmentation"], params.get("shading", False))
        return erase(batch, device, share) if (share := params.get("erasing")) else batch

    def evict(self) -> bool:
        return self._stock.evict()


class SliceFeed:
    """Feed `count` slices of each stack, which are augmented each by itself."""

    start = 0

    def __init__(self, stacks: Stacks, count: int, pixels: PixelFeed) -> None:
        self._rows, self._count, self.pixels = stacks.rows, count, pixels

    def plain(self, rows: Ints, mirrored: bool) -> Tensor:
        seen = self._rows[rows][:, stretch(self._rows.shape[1], self._count)]
        return self.pixels.plain(seen.ravel(), mirrored)

    def shifted(self, rows: Ints) -> Tensor:
        """Return evenly spread slices from a random start, so that a training sees all of them."""
        depth = self._rows.shape[1]
        starts = torch.randint(depth, (len(rows), 1)).numpy()
        places = (np.arange(self._count) * depth + starts) // self._count
        return self.pixels.plain(self._rows[rows[:, None], places].ravel(), False)

    def augmented(self, rows: Ints) -> Tensor:
        return self.pixels.changed(self.shifted(rows))

    def evict(self) -> bool:
        return self.pixels.evict()


class CachedFeed:
    """Feed the cached output of the frozen stages. They run anew for images that found no room.

    Here `augmentation` is the share of the samples that are drawn from the augmented views.
    """

    def __init__(
        self, cache: FeatureCache, extraction: Extraction, cut: int, params: Params, device: Device
    ) -> None:
        self.start, self._cache, self._extraction, self._device = cut, cache, extraction, device
        self._share, self._mirror = params["augmentation"], params["mirror"]
        [stored] = cache.get(extraction, [cut], device)
        self._count = stored.shape[1]
        self._stock = _Stock(stored.reshape(-1, *stored.shape[2:]), device)
        if self._count < len(cache.rows):
            self._stages = device.place(extraction.stages(cut)).eval()

    def plain(self, rows: Ints, mirrored: bool) -> Tensor:
        return self._batch(rows, np.full_like(rows, mirrored), training=False)

    def augmented(self, rows: Ints) -> Tensor:
        views = self._extraction.views.draw(len(rows), self._share, self._mirror)
        return self._batch(rows, views, training=True)

    def _batch(self, rows: Ints, views: Ints, training: bool) -> Tensor:
        places = self._cache.rows.searchsorted(rows)
        kept = places < self._count
        stored = self._stock.batch((views * self._count + places)[kept])
        if kept.all():
            return stored
        both = torch.cat([stored, self._computed(rows[~kept], views[~kept], training)])
        return both[self._device.send(np.argsort(np.argsort(~kept, kind="stable")))]

    def _computed(self, rows: Ints, views: Ints, training: bool) -> Tensor:
        extraction, device = self._extraction, self._device
        batch = extraction.views.make(device.batch(self._cache.images[rows]), views, device)
        with torch.no_grad(), device.autocast() if training else nullcontext():
            return device.batch(extraction.storable(self._stages(batch), self.start))

    def evict(self) -> bool:
        return self._stock.evict()


class _Stock:
    """This array stays on the device if it fits, and otherwise goes there batch by batch."""

    def __init__(self, array: np.ndarray, device: Device) -> None:
        self._array, self._device = array, device
        self._held: Tensor | None = None
        if array.size and device.has_room_for(array.nbytes):
            with suppress(MemoryError):  # Another process may have taken the room meanwhile.
                self._held = device.persist(self._upload, lambda: False)

    def _upload(self) -> Tensor:
        """Copy the array in pieces, since it may map a file larger than the host's memory."""
        array, kind = self._array, torch.from_numpy(np.array(self._array[:1])).dtype
        held = torch.empty(array.shape, dtype=kind, device=self._device.where)
        step = max(_UPLOAD_BYTES // array[0].nbytes, 1)
        for first in range(0, len(array), step):
            held[first : first + step] = torch.from_numpy(np.array(array[first : first + step]))
        return held

    def batch(self, rows: Ints) -> Tensor:
        if self._held is None:
            return self._device.batch(read_rows(self._array, rows))
        return self._device.batch(self._held[self._device.send(rows)])

    def evict(self) -> bool:
        held, self._held = self._held, None
        return held is not None
