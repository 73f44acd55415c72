"""This module decodes one sample to square 8-bit pictures."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image

from ctbade_tune.vision.data.greys import (
    Levels,
    Pixels,
    Reading,
    by_table,
    limits_for,
    measure,
    to_bytes,
)
from ctbade_tune.vision.data.hounsfield import Signs
from ctbade_tune.vision.data.reading.decoding.formats.opened import FITTED, Scan
from ctbade_tune.vision.data.reading.decoding.opening import open_sample
from ctbade_tune.vision.data.reading.samples import (
    THUMBNAIL,
    FileFacts,
    Sample,
)
from ctbade_tune.vision.versions import reading_rules

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Decoded(NamedTuple):
    """A decoded file has one picture, or one for each slice of a volume."""

    pictures: list[Pixels]  # (size, size), or (size, size, 3)
    thumbnails: list[Pixels]
    facts: list[FileFacts]
    scale: str
    levels: Levels | None  # if the scale is FITTED
    scan: Scan | None
    signs: Signs | None


def decode(sample: Sample, size: int, reading: Reading) -> Decoded:
    opened, content = open_sample(sample, reading, reading_rules(reading.rules).open_file)
    frames, levels = opened.frames, None
    if opened.scale == FITTED:
        levels = measure(frames, reading.deep_is_ct)
        greys = (
            by_table(frame, partial(to_bytes, limits=limits_for(levels, reading)))
            for frame in frames
        )
        frames = [Image.fromarray(255 - grey if opened.inverted else grey) for grey in greys]
    pictures = [squared(frame, size) for frame in frames]
    thumbnails = pictures if size == THUMBNAIL else [squared(frame, THUMBNAIL) for frame in frames]
    facts = FileFacts(
        frames[0].width,
        frames[0].height,
        opened.mode,
        opened.format,
        sample.path.suffix.lower(),
        len(content) + len(opened.beside),
        hashlib.sha256(content + opened.beside).hexdigest()[:24],
        tags=opened.scan.tags if opened.scan else None,
    )
    return Decoded(
        [np.asarray(picture) for picture in pictures],
        [
            np.asarray(thumbnail if thumbnail.mode == "L" else thumbnail.convert("L"))
            for thumbnail in thumbnails
        ],
        [facts._replace(frame=number) for number in opened.numbers] or [facts],
        opened.scale,
        levels,
        opened.scan,
        opened.signs,
    )


def squared(picture: Image.Image, size: int) -> Image.Image:
    """Return the picture stretched to a square, since padding would show its proportions.

    A network could learn those as a shortcut.
    """
    return picture.resize((size, size), Image.Resampling.BILINEAR, reducing_gap=3.0)


def resized(images: Iterable[Pixels], size: int) -> Pixels:
    return np.stack([np.asarray(squared(Image.fromarray(image), size)) for image in images])


def with_channels(rgb: Pixels, channels: int) -> Pixels:
    """Return RGB pixels as they are for 3 channels, or as their luma for 1."""
    if channels == 3:
        return rgb
    grey: Pixels = np.rint(rgb @ _LUMA).astype(np.uint8)[..., None]
    return grey
