"""This reads what a program or a request gives the MLflow model, and predicts for it."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pandas import DataFrame

from ctbade_tune.core.parameters import Floats
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.decoding.opening import HEAD_BYTES, looks_like_image
from ctbade_tune.vision.data.reading.finding.folders import images_in_folder
from ctbade_tune.vision.data.reading.samples import Sample
from ctbade_tune.vision.data.reading.unlabelled import decode_new
from ctbade_tune.vision.models.model import Classifier, is_pixels

COLUMN = "image"

_DATA_URL = re.compile(r"\s*data:[^,]*;base64,", re.IGNORECASE)
_BYTES = bytes | bytearray | memoryview


def predictions_for(inputs: Any, model: Classifier, root: Path | None) -> Floats:
    """Return a row of predictions for each input. With a `root`, only files below it are read."""
    if is_pixels(inputs) and len(inputs):
        return model.predictions(inputs)
    paths, sent, arrays = dict[int, Path](), dict[int, Sample](), dict[int, np.ndarray]()
    for at, item in enumerate(_items(inputs, root)):
        try:
            found = _located(item, root) if isinstance(item, str | os.PathLike) else item
            if isinstance(found, Path):
                paths[at] = found
            elif isinstance(found, _BYTES):
                sent[at] = Sample(Path(f"input {at}"), content=bytes(found))
            else:
                arrays[at] = model.preprocess(_as_array(found, bool(model.depth))[None])[0]
        except ValueError as error:
            raise DataError(f"input {at} cannot be read: {error}") from None
    rows: dict[int, Floats] = {}
    if paths:  # Files are read together, since several may be the slices of one volume.
        rows |= zip(paths, model.predictions(paths.values()), strict=True)
    if sent:
        facts = model.size, model.channels, model.reading, model.unit
        cases = model.cases_of(decode_new([*sent.values()], *facts, Account()))
        rows |= zip(sent, cases.by_input(model.calibrated(cases.inputs)), strict=True)
    if arrays:
        rows |= zip(arrays, model.calibrated(np.stack([*arrays.values()])), strict=True)
    width = len(model.classes) or 1
    return np.array([rows[at] for at in sorted(rows)]).reshape(-1, width)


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
    if not (name and os.path.exists(path)) or (root and not path.resolve().is_relative_to(root)):
        return None
    held = images_in_folder(path) if root and path.is_dir() else []
    return path if all(own.path.resolve().is_relative_to(root or "") for own in held) else None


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


def _as_array(item: Any, is_volume: bool) -> np.ndarray:
    if hasattr(item, "convert") and item.mode in ("1", "P", "PA", "LA", "RGBA", "CMYK", "YCbCr"):
        item = item.convert("RGB")  # This Pillow image's numbers are no greys or colours.
    array = np.asarray(item)
    if array.ndim not in (2 + is_volume, 3 + is_volume) or array.dtype.kind not in "buif":
        raise DataError(
            f"got {item!r:.60}; give a path, a file's bytes or their base64, or an array of "
            f"{'(D, H, W)' if is_volume else '(H, W) or (H, W, C)'} numbers"
        )
    return array
