"""Where one training's batches come from."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Ints, Params
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.training.augment import augment, erase, mirror_some
from ctbade_tune.vision.training.frozen import FrozenOutputs

_UPLOAD_BYTES = 2**26


class Feed(Protocol):
    start: int  # how many of the network's stages its batches have been through

    def augmented(self, rows: Ints) -> Tensor: ...

    def plain(self, rows: Ints, mirrored: bool) -> Tensor: ...

    def evict(self) -> bool:
        """Give up the device's memory, and say whether there was any to give."""


class PixelFeed:
    """If the network begins with `resize`, that is done here, before the augmentation."""

    def __init__(
        self, images: Pixels, params: Params, device: Device, resize: nn.Module | None = None
    ) -> None:
        self._stock, self._params, self._device = _Stock(images, device), params, device
        self.start, self._resize = int(resize is not None), resize or nn.Identity()
        if resize:
            device.persist(partial(device.place, resize), self.evict)

    def plain(self, rows: Ints, mirrored: bool) -> Tensor:
        batch: Tensor = self._resize(self._stock.batch(rows))
        return batch.flip(3) if mirrored else batch

    def augmented(self, rows: Ints) -> Tensor:
        batch, params, device = self.plain(rows, False), self._params, self._device
        if params["mirror"]:
            batch = mirror_some(batch, device)
        batch = augment(batch, device, params["augmentation"], params.get("shading", False))
        return erase(batch, device, share) if (share := params.get("erasing")) else batch

    def evict(self) -> bool:
        return self._stock.evict()


class FrozenFeed:
    """The frozen stages' stored output. For an image that found no room, they run each time."""

    def __init__(self, outputs: FrozenOutputs, cut: int, params: Params, device: Device) -> None:
        self.start, self._outputs, self._device = cut, outputs, device
        self._share, self._mirror = params["augmentation"], params["mirror"]
        stored = outputs.stored(cut)
        self._count = stored.shape[1]
        self._stock = _Stock(stored.reshape(-1, *stored.shape[2:]), device)
        if self._count < len(outputs.rows):
            self._stages = outputs.stages(cut, device)

    def plain(self, rows: Ints, mirrored: bool) -> Tensor:
        return self._batch(rows, np.full_like(rows, mirrored), training=False)

    def augmented(self, rows: Ints) -> Tensor:
        views = self._outputs.views.draw(len(rows), self._share, self._mirror)
        return self._batch(rows, views, training=True)

    def _batch(self, rows: Ints, views: Ints, training: bool) -> Tensor:
        places = self._outputs.rows.searchsorted(rows)
        kept = places < self._count
        stored = self._stock.batch((views * self._count + places)[kept])
        if kept.all():
            return stored
        both = torch.cat([stored, self._computed(rows[~kept], views[~kept], training)])
        return both[self._device.send(np.argsort(np.argsort(~kept, kind="stable")))]

    def _computed(self, rows: Ints, views: Ints, training: bool) -> Tensor:
        outputs, device = self._outputs, self._device
        batch = outputs.views.make(device.batch(outputs.images[rows]), views, device)
        with torch.no_grad(), device.autocast() if training else nullcontext():
            return device.batch(outputs.storable(self._stages(batch), self.start))

    def evict(self) -> bool:
        return self._stock.evict()


class _Stock:
    """An array that stays on the device if it fits, and otherwise goes there batch by batch."""

    def __init__(self, array: np.ndarray, device: Device) -> None:
        self._array, self._device = array, device
        self._held: Tensor | None = None
        if array.size and device.has_room_for(array.nbytes):
            with suppress(MemoryError):  # another process took the room meanwhile
                self._held = device.persist(self._upload, lambda: False)

    def _upload(self) -> Tensor:
        """In pieces, since the array may map a file that is larger than the host's memory."""
        array, kind = self._array, torch.from_numpy(np.array(self._array[:1])).dtype
        held = torch.empty(array.shape, dtype=kind, device=self._device.where)
        step = max(_UPLOAD_BYTES // array[0].nbytes, 1)
        for first in range(0, len(array), step):
            held[first : first + step] = torch.from_numpy(np.array(array[first : first + step]))
        return held

    def batch(self, rows: Ints) -> Tensor:
        if self._held is None:
            return self._device.batch(self._array[rows])
        return self._device.batch(self._held[self._device.send(rows)])

    def evict(self) -> bool:
        held, self._held = self._held, None
        return held is not None
