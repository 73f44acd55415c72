"""This module defines what every format returns, and the limits that each checks first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.hounsfield import Signs

MOST_PIXELS = 80_000_000
MOST_VOXELS = 400_000_000
TOO_LARGE = f"above the limit of {MOST_PIXELS // 10**6} megapixels"

# These scales say how a picture's values became greys.
PLAIN, CT, OWN_WINDOW, STATED_BITS, FITTED = "plain", "ct", "own window", "stated bits", "fitted"


class Scan(NamedTuple):
    """A scan is what the reader needs from one DICOM header."""

    patient: str
    study: str
    series: str
    modality: str
    kind: str  # "scout", "capture", "map" (a segmentation or a dose), or "" for the scan itself
    plane: str  # "axial", "coronal", "sagittal", or "" if it is not stated
    position: float | None  # along its series
    tags: dict[str, str]  # those that the audit compares by class
    body_part: str = ""


class Opened(NamedTuple):
    """An opened file has its frames at full size, and says how they are scaled."""

    frames: Sequence[Any]  # Pillow's 8-bit pictures, or arrays if the scale is FITTED
    mode: str
    format: str
    scale: str = PLAIN
    numbers: Sequence[int] = ()  # of the frames, if the file is a volume
    inverted: bool = False  # for FITTED: high values are dark
    scan: Scan | None = None
    signs: Signs | None = None  # if it may be CT
    beside: bytes = b""  # the voxels, if they were in a file of their own


def check_extent(width: int, height: int, frames: int = 1) -> None:
    """Refuse a picture or volume that is too large to decode safely."""
    if width * height > MOST_PIXELS:
        raise DataError(f"{width} x {height} is {TOO_LARGE}")
    if width * height * frames > MOST_VOXELS:
        raise DataError(
            f"{width} x {height} x {frames} is above the limit of {MOST_VOXELS // 10**6} million "
            "voxels; crop or resample the volume, or save its slices as files"
        )


def spread(count: int, wanted: int | None) -> list[int]:
    """Return `wanted` evenly spread indexes below `count`, or all of them if there are no more.

    They are the middles of equal stretches.
    """
    if wanted is None or wanted >= count:
        return list(range(count))
    return [(2 * index + 1) * count // (2 * wanted) for index in range(wanted)]
