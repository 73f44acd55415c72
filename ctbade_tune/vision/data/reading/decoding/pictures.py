"""One file's bytes to 8-bit pictures. The format is known by content, never by name."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image

from ctbade_tune.vision.compat.first_rules import decoding as first_rules
from ctbade_tune.vision.data.greys import (
    Levels,
    Pixels,
    Reading,
    by_table,
    limits_for,
    measure,
    to_bytes,
)
from ctbade_tune.vision.data.imageset import THUMBNAIL, FileFacts
from ctbade_tune.vision.data.reading.decoding.formats import dicom_header, nifti, ordinary
from ctbade_tune.vision.data.reading.decoding.formats.dicom import open_dicom
from ctbade_tune.vision.data.reading.decoding.formats.opened import FITTED, Opened, Scan
from ctbade_tune.vision.data.reading.samples import DataError, NoPicture, Sample

HEAD_BYTES = 2048

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
LFS_POINTER = b"version https://git-lfs"


class Decoded(NamedTuple):
    """A file's pictures: one, or a volume's slices."""

    pictures: list[Pixels]  # (size, size), or (size, size, 3)
    thumbnails: list[Pixels]
    facts: list[FileFacts]
    scale: str
    levels: Levels | None  # if the scale is FITTED
    scan: Scan | None


def looks_like_image(head: bytes) -> bool:
    return ordinary.is_ordinary(head) or dicom_header.is_dicom(head) or nifti.version_of(head) > 0


def open_sample(sample: Sample, reading: Reading) -> tuple[Opened, bytes]:
    if sample.array is not None:
        return ordinary.open_array(sample.array), b""
    content = sample.read()
    if not content:
        raise DataError("empty")
    if content.startswith(LFS_POINTER):
        raise DataError("a Git LFS pointer; install Git LFS and run `git lfs pull` in the clone")
    if reading.rules == 1:
        picture, mode, kind = first_rules.open_file(content)
        return Opened([picture], mode, kind), content
    if dicom_header.is_dicom(content):
        return open_dicom(content, reading), content
    if nifti.version_of(content):
        return nifti.open_nifti(content, reading), content
    if not sample.path.suffix and content.isascii() and b"\0" not in content:
        raise NoPicture("text files")
    return ordinary.open_ordinary(content, reading), content


def decode(sample: Sample, size: int, reading: Reading) -> Decoded:
    opened, content = open_sample(sample, reading)
    frames, levels = opened.frames, None
    if opened.scale == FITTED:
        levels = measure(frames)
        greys = (by_table(f, partial(to_bytes, limits=limits_for(levels, reading))) for f in frames)
        frames = [Image.fromarray(255 - grey if opened.inverted else grey) for grey in greys]
    pictures = [squared(frame, size) for frame in frames]
    thumbnails = pictures if size == THUMBNAIL else [squared(f, THUMBNAIL) for f in frames]
    facts = FileFacts(
        frames[0].width,
        frames[0].height,
        opened.mode,
        opened.format,
        sample.path.suffix.lower(),
        len(content),
        hashlib.sha256(content).hexdigest()[:24],
        tags=opened.scan.tags if opened.scan else None,
    )
    return Decoded(
        [np.asarray(picture) for picture in pictures],
        [np.asarray(each if each.mode == "L" else each.convert("L")) for each in thumbnails],
        [facts._replace(frame=number) for number in opened.numbers] or [facts],
        opened.scale,
        levels,
        opened.scan,
    )


def read_header(sample: Sample) -> Scan | None:
    """None for all but sound DICOM images; `decode` says what is wrong with the others."""
    try:
        if sample.array is None and dicom_header.is_dicom(sample.read(HEAD_BYTES)):
            return dicom_header.describe(dicom_header.parse(sample.read()))
    except Exception:  # pydicom raises all kinds on damaged files
        pass
    return None


def squared(picture: Image.Image, size: int) -> Image.Image:
    """Stretched and not padded: bars would show the network each file's proportions."""
    return picture.resize((size, size), Image.Resampling.BILINEAR, reducing_gap=3.0)


def resized(images: Iterable[Pixels], size: int) -> Pixels:
    return np.stack([np.asarray(squared(Image.fromarray(image), size)) for image in images])


def with_channels(rgb: Pixels, channels: int) -> Pixels:
    if channels == 3:
        return rgb
    grey: Pixels = np.rint(rgb @ _LUMA).astype(np.uint8)[..., None]
    return grey
