"""PNG, JPEG, BMP, TIFF, WebP and GIF files are opened through Pillow, and arrays directly."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.decoding.formats.opened import (
    FITTED,
    PLAIN,
    TOO_LARGE,
    Opened,
    check_extent,
    spread,
)

FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF")

_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"II+\0", b"GIF8")
_SUBFILE_TYPE, _PHOTOMETRIC = 254, 262  # TIFF tags


def is_ordinary(head: bytes) -> bool:
    bitmap = head.startswith(b"BM") and head[6:10] == bytes(4)
    return bitmap or head.startswith(_SIGNATURES) or head[8:12] == b"WEBP"


def open_ordinary(content: bytes, reading: Reading) -> Opened:
    file = _open(content)
    mode, kind = file.mode, str(file.format)
    pages = _pages(file) if kind == "TIFF" else [0]
    check_extent(file.width, file.height, len(pages))
    if len(pages) == 1 and _raw_mode(file).startswith(("RGB;16", "RGBA;16", "LA;16")):
        return Opened([_deep_colour(content)], f"{mode};16", kind, FITTED)
    numbers, frames = spread(len(pages), reading.slices), []
    for number in numbers:
        file.seek(pages[number])
        frames.append(_upright(file))
    deep = isinstance(frames[0], np.ndarray)
    # Of the files in which zero is white, Pillow inverts only the 8-bit ones.
    inverted = deep and kind == "TIFF" and file.tag_v2.get(_PHOTOMETRIC) == 0
    numbers = numbers if len(pages) > 1 else []
    return Opened(frames, mode, kind, FITTED if deep else PLAIN, numbers, inverted)


def open_array(array: Any) -> Opened:
    """Return an array of shape (H, W) or (H, W, C) as one frame."""
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.dtype == np.uint8:
        return Opened([_on_black(Image.fromarray(array))], "", "")
    return Opened([array[..., :3] if array.ndim == 3 else array], "", "", FITTED)


def _open(content: bytes) -> Any:
    try:
        return Image.open(io.BytesIO(content), formats=FORMATS)
    except UnidentifiedImageError:
        raise DataError(
            "not a PNG, JPEG, BMP, TIFF, DICOM, NIfTI, NRRD or MetaImage file"
        ) from None
    except Image.DecompressionBombError:
        raise DataError(TOO_LARGE) from None


def _pages(file: Any) -> list[int]:
    """Return the numbers of the TIFF pages that are slices, without the previews."""
    pages, forms = [], set()
    for page in range(file.n_frames):
        file.seek(page)
        if not (page and file.tag_v2.get(_SUBFILE_TYPE, 0) & 1):
            pages.append(page)
            forms.add((file.size, file.mode))
    if len(forms) > 1:
        raise DataError(f"holds {len(pages)} frames of unlike sizes; save each as a file")
    file.seek(0)
    return pages


def _upright(file: Image.Image) -> Any:
    """Return the frame turned as its EXIF tag says: an array if it is deep, or else a picture."""
    picture = ImageOps.exif_transpose(file)
    return np.asarray(picture) if picture.mode.startswith(("I", "F")) else _on_black(picture)


def _on_black(picture: Image.Image) -> Image.Image:
    """Return the picture as grey or RGB, with any transparency laid over black."""
    if picture.has_transparency_data:
        black = Image.new("RGBA", picture.size, "black")
        picture = Image.alpha_composite(black, picture.convert("RGBA"))
    return picture if picture.mode in ("L", "RGB") else picture.convert("RGB")


def _raw_mode(file: Any) -> str:
    """Return Pillow's name for how the pixels are stored, such as `RGB;16B`."""
    arguments = file.tile[0].args if file.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def _deep_colour(content: bytes) -> Any:
    """Return a 16-bit colour file's values at their full depth.

    Pillow keeps only the high bytes. Told the opposite byte order, it keeps the low ones, so the
    file is decoded twice.
    """
    high, low = _open(content), _open(content)
    layout, _, order = _raw_mode(high).partition(";16")
    other = "RGBA" if layout == "LA" else f"{layout};16{'L' if order == 'B' else 'B'}"
    low.tile = [
        tile._replace(args=other if isinstance(tile.args, str) else (other, *tile.args[1:]))
        for tile in low.tile
    ]
    highs, lows = (np.asarray(ImageOps.exif_transpose(half), np.uint16) for half in (high, low))
    values = highs[..., :3] << 8 | (lows[..., 1:2] if layout == "LA" else lows[..., :3])
    return values * (highs[..., 3:] > 0) if highs.shape[2] == 4 else values
