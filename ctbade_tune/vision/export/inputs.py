"""This turns what a program or a request gives the MLflow model into pixels."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pandas import DataFrame

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.reading.decoding.opening import HEAD_BYTES, looks_like_image
from ctbade_tune.vision.data.reading.decoding.pictures import decode, with_channels
from ctbade_tune.vision.data.reading.samples import Sample
from ctbade_tune.vision.models.model import Classifier, is_pixels

COLUMN = "image"

_DATA_URL = re.compile(r"\s*data:[^,]*;base64,", re.IGNORECASE)
_BYTES = bytes | bytearray | memoryview


def read_inputs(inputs: Any, model: Classifier, root: Path | None) -> tuple[Pixels, list[int]]:
    """Return the images, and for each the number of its input, since a volume gives several.

    With a `root`, only files below it are read.
    """
    if is_pixels(inputs) and len(inputs):
        images = model.preprocess(inputs)
        return images, list(range(len(images)))
    pixels: dict[int, Pixels] = {}
    paths: dict[int, Path] = {}
    for at, item in enumerate(_items(inputs, root)):
        try:
            found = _located(item, root) if isinstance(item, str | os.PathLike) else item
            if isinstance(found, Path):
                paths[at] = found
            elif isinstance(found, _BYTES):
                pixels[at] = _decoded(bytes(found), model)
            else:
                pixels[at] = model.preprocess(_as_array(found)[None])
        except ValueError as error:
            raise DataError(f"input {at} cannot be read: {error}") from None
    if paths:  # They are read together, so that they are decoded in parallel.
        new = model.read(paths.values(), folders=False)
        slices = np.split(new.images, np.flatnonzero(np.diff(new.files)) + 1)
        pixels |= zip(paths, slices, strict=True)
    owners = [at for at in sorted(pixels) for _ in pixels[at]]
    none = np.empty((0, model.size, model.size, model.channels), np.uint8)
    return np.concatenate([none, *(pixels[at] for at in sorted(pixels))]), owners


def _items(inputs: Any, root: Path | None) -> list[Any]:
    if isinstance(inputs, Mapping | DataFrame):
        columns = [_items(column, root) for _, column in inputs.items()] or [[]]
        names, first = list(inputs), next(iter(columns[0]), None)
        # The first column is taken, unless it names no files and the signature's column is there.
        has_files = isinstance(first, str | os.PathLike) and _file(first, root)
        return columns[names.index(COLUMN) if COLUMN in names and not has_files else 0]
    if isinstance(inputs, str | _BYTES) or not isinstance(inputs, Iterable):
        return [inputs]
    if isinstance(inputs, np.ndarray) and inputs.ndim == 0:
        return [inputs.item()]
    items = list(inputs)
    is_records = items and all(isinstance(item, Mapping) for item in items)
    return _items(DataFrame(items), root) if is_records else items


def _file(name: str | os.PathLike[str], root: Path | None) -> Path | None:
    path = Path(root or "", name)
    # Path.exists would raise for a name as long as an image in base64.
    if name and os.path.exists(path) and (not root or path.resolve().is_relative_to(root)):
        return path
    return None


def _located(text: str | os.PathLike[str], root: Path | None) -> Path | bytes:
    """Return the file that the text names, or else the bytes that it encodes in base64."""
    if path := _file(text, root):
        return path
    text = os.fspath(text)
    url = _DATA_URL.match(text)
    letters = "".join(text[url.end() if url else 0 :].split()).rstrip("=")
    try:
        content = base64.b64decode(letters + "=" * (-len(letters) % 4), b"-_", validate=True)
    except ValueError:
        content = b""
    if content and (url or looks_like_image(content[:HEAD_BYTES])):
        return content
    where = "below image_root" if root else "on this machine"
    raise DataError(
        f"{str(text[:200])!r} is missing {where}, and is not an image in base64; give the path of "
        "a file there, or its content"
    )


def _as_array(item: Any) -> np.ndarray:
    if hasattr(item, "convert") and item.mode in ("1", "P", "PA", "LA", "RGBA", "CMYK", "YCbCr"):
        item = item.convert("RGB")  # This Pillow image's numbers are no greys or colours.
    array = np.asarray(item)
    if array.ndim not in (2, 3) or array.dtype.kind not in "buif":
        raise DataError(
            f"got {item!r:.60}; give a path, a file's bytes or their base64, or an array of "
            "(H, W) or (H, W, C) numbers"
        )
    return array


def _decoded(content: bytes, model: Classifier) -> Pixels:
    try:
        pictures = decode(Sample(Path("sent.image"), content=content), model.size, model.reading)
    except (DataError, ImportError):
        raise
    except Exception as error:  # Decoders raise all kinds on damaged files.
        raise DataError(f"unreadable ({str(error)[:400] or type(error).__name__})") from None
    stack = np.stack(pictures.pictures)
    if stack.ndim == 4:
        return with_channels(stack, model.channels)
    return stack[..., None].repeat(model.channels, axis=3)
