"""Version 1 decodes a file by its own window, or by the narrowest range that holds its values."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.reading.decoding.formats.opened import TOO_LARGE, check_extent
from ctbade_tune.vision.data.reading.decoding.formats.ordinary import FORMATS, is_ordinary

_DICOM_WITHOUT_PREAMBLE = (b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0", b"\x08\0\x16\0")


def _is_dicom(head: bytes) -> bool:
    return head[128:132] == b"DICM" or head.startswith(_DICOM_WITHOUT_PREAMBLE)


def looks_like_image(head: bytes) -> bool:
    return is_ordinary(head) or _is_dicom(head)


def open_file(content: bytes) -> tuple[Image.Image, str, str]:
    """Return the file's 8-bit picture, its stored mode and its format."""
    return _open_dicom(content) if _is_dicom(content) else _open_ordinary(content)


def _open_ordinary(content: bytes) -> tuple[Image.Image, str, str]:
    try:
        opened = Image.open(io.BytesIO(content), formats=FORMATS)
    except UnidentifiedImageError:
        raise DataError("not a PNG, JPEG, BMP, TIFF or DICOM image") from None
    except Image.DecompressionBombError:
        raise DataError(TOO_LARGE) from None
    _check_extent(*opened.size, getattr(opened, "n_frames", 1) if opened.format == "TIFF" else 1)
    mode, kind = opened.mode, str(opened.format)
    picture = ImageOps.exif_transpose(opened)
    if picture.mode.startswith(("I", "F")):
        picture = Image.fromarray(_to_bytes(np.asarray(picture)))
    elif picture.has_transparency_data:
        black = Image.new("RGBA", picture.size, "black")
        picture = Image.alpha_composite(black, picture.convert("RGBA"))
    return picture if picture.mode == "L" else picture.convert("RGB"), mode, kind


def _check_extent(width: int, height: int, frames: int) -> None:
    check_extent(width, height)
    if frames > 1:
        raise DataError(f"holds {frames} frames; save each slice as a file of its own")


def _to_bytes(values: Any, limits: tuple[float, float] | None = None) -> Pixels:
    """Return 8-bit greys, scaled by `limits` or else by the narrowest usual range that fits."""
    is_float = values.dtype.kind == "f"
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    if limits is None:
        low, high = float(values.min()), float(values.max())
        tops = [1.0, 255.0, 4095.0, 65535.0] if is_float else [255.0, 4095.0, 65535.0]
        fitting = [top for top in tops if low >= 0 and high <= top]
        limits = (0.0, fitting[0]) if fitting else (low, high)
    scaled = (values - limits[0]) * (255 / (limits[1] - limits[0] or 1))
    pixels: Pixels = np.rint(scaled).clip(0, 255).astype(np.uint8)
    return pixels


def _open_dicom(content: bytes) -> tuple[Image.Image, str, str]:
    try:
        import pydicom
        from pydicom.pixels import processing
    except ImportError as error:
        raise missing_extra("dicom", "reading DICOM") from error
    scan = pydicom.dcmread(io.BytesIO(content), force=True)
    if "Rows" not in scan:
        raise DataError("a DICOM file without an image")
    _check_extent(scan.Columns, scan.Rows, int(scan.get("NumberOfFrames") or 1))
    if "TransferSyntaxUID" not in scan.file_meta:
        scan.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    values, mode = scan.pixel_array, str(scan.PhotometricInterpretation)
    if mode == "PALETTE COLOR":
        picture = _to_bytes(processing.apply_color_lut(values, scan)[..., :3])
    elif not mode.startswith("MONOCHROME"):
        picture = _to_bytes(values)
    elif scan.get("WindowCenter") is not None and scan.get("WindowWidth") is not None:
        centre, width = (float(np.ravel(tag)[0]) for tag in (scan.WindowCenter, scan.WindowWidth))
        window = centre - width / 2, centre + width / 2 - 1  # the standard's linear window
        picture = _to_bytes(processing.apply_modality_lut(values, scan), window)
    elif scan.get("VOILUTSequence"):
        shown = processing.apply_voi(processing.apply_modality_lut(values, scan).astype(int), scan)
        picture = _to_bytes(shown, (0, 2 ** scan.VOILUTSequence[0].LUTDescriptor[2] - 1))
    else:
        # With no window a rescale only relabels the range, unless its slope is negative.
        bits = scan.get("BitsStored", 16)
        stated = (0, 2**bits - 1) if bits < 16 and not scan.get("PixelRepresentation") else None
        picture = _to_bytes(values, stated)
        picture = 255 - picture if float(scan.get("RescaleSlope") or 1) < 0 else picture
    return Image.fromarray(255 - picture if mode == "MONOCHROME1" else picture), mode, "DICOM"
