"""A volume's or a patient's pictures are stretched to a stack of one depth, as each is to a square.

Slices are repeated or skipped for that, and never mixed.
"""

from __future__ import annotations

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ctbade_tune.core.parameters import Ints
from ctbade_tune.vision.data.greys import Pixels

MOST_DEPTH = 512


def stretch(count: int, wanted: int) -> Ints:
    """Return the nearest of `count` places for each of `wanted` evenly spread ones."""
    return (2 * np.arange(wanted) + 1) * count // (2 * wanted)


def read_rows(images: Pixels, rows: Ints) -> Pixels:
    """Return a copy of these rows. The pages of a mapped file are handed back to the system.

    They stay in its file cache, but no longer count toward this process's memory.
    """
    found = np.asarray(images[rows])
    is_mapped = getattr(images, "mode", None) == "r" and isinstance(images.base, mmap.mmap)
    if is_mapped and hasattr(mmap, "MADV_DONTNEED"):
        cast(mmap.mmap, images.base).madvise(mmap.MADV_DONTNEED)
    return found


@dataclass(frozen=True, eq=False)
class Stacks:
    """These act as an (N, depth, size, size, channels) array, which is read when it is indexed.

    `rows` is (N, depth), and gives the place in `pictures` of each slice.
    """

    pictures: Pixels
    rows: Ints

    @classmethod
    def of(cls, pictures: Pixels, members: Sequence[Ints], depth: int) -> Stacks:
        rows = [own[stretch(len(own), depth)] for own in members]
        return cls(pictures, np.array(rows, np.intp).reshape(-1, depth))

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.rows.shape, *self.pictures.shape[1:]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, cases: Any) -> Pixels:
        return read_rows(self.pictures, self.rows[cases])


Inputs = Pixels | Stacks  # A network takes a row of these for each case.


def inputs_of(pictures: Pixels, members: Sequence[Ints], depth: int) -> Inputs:
    """Return the stacks of these cases, or for a depth of 0 the pictures as they are."""
    return Stacks.of(pictures, members, depth) if depth else pictures


def subset(inputs: Inputs, cases: Ints) -> Inputs:
    """Return some of the cases. Stacks stay unread, since many would not fit into memory."""
    if isinstance(inputs, Stacks):
        return Stacks(inputs.pictures, inputs.rows[cases])
    return inputs[cases]
