"""Decoded images with what is known about each."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctbade_tune.parameters import Ints

Pixels: TypeAlias = NDArray[np.uint8]

SPLITS = ("train", "val", "test")
THUMBNAIL = 64


class FileFacts(NamedTuple):
    """What can be known of a file without looking at its picture."""

    width: int
    height: int
    mode: str
    format: str
    extension: str
    size: int
    digest: str


@dataclass(frozen=True, repr=False, eq=False)
class ImageSet:
    """What `load_images` gives. Every list has one entry for each sample.

    Attributes:
        images: uint8, (samples, size, size, channels), with 1 channel or 3.
        labels: indexes into `classes`.
        patients, splits: as the source gives them, and "" where it does not.
        thumbnails: 64 px and grey whatever the size, for finding duplicates.
        files: empty if the images did not come from files.
        skipped: a line for each file that was left out on request.
    """

    images: Pixels
    labels: Ints
    classes: list[str]
    paths: list[str]
    patients: list[str]
    splits: list[str]
    thumbnails: Pixels
    name: str
    files: list[FileFacts] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    synthetic: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def size(self) -> int:
        return int(self.images.shape[1])

    @property
    def channels(self) -> int:
        return int(self.images.shape[3])

    @cached_property
    def digest(self) -> str:
        """Follows the files' bytes and the labels, and not their place or the decoder's version."""
        content = "".join(facts.digest for facts in self.files).encode() or self.images.tobytes()
        return hashlib.sha256(content + repr(self.labels.tolist()).encode()).hexdigest()[:16]

    def __repr__(self) -> str:
        counts = zip(self.classes, np.bincount(self.labels), strict=True)
        listed = ", ".join(f"{count} {name}" for name, count in counts)
        colour = "colour" if self.channels == 3 else "grey"
        return f"<ImageSet {self.name}: {listed}; {self.size} px, {colour}>"
