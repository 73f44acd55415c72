"""NIfTI volumes, as slices the way radiologists view them."""

from __future__ import annotations

import gzip
import io
import math
import zlib
from typing import Any

import numpy as np
from PIL import Image

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Reading, ct_limits, sorted_sample, to_bytes
from ctbade_tune.vision.data.reading.decoding.formats.opened import (
    CT,
    FITTED,
    PLAIN,
    Opened,
    check_extent,
    spread,
)

SUFFIXES = (".nii", ".nii.gz")

_GZIP = b"\x1f\x8b"


def version_of(content: bytes) -> int:
    """1 or 2, or 0 for any other file."""
    head = content[:2048]
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, 348)
        except zlib.error:
            return 0
    return 1 if head[344:348] == b"n+1\0" else 2 if head[4:8] == b"n+2\0" else 0


def open_nifti(content: bytes, reading: Reading) -> Opened:
    try:
        import nibabel
    except ImportError as error:
        raise missing_extra("nifti", "reading NIfTI") from error
    stream: Any = io.BytesIO(content)
    kind = nibabel.Nifti1Image if version_of(content) == 1 else nibabel.Nifti2Image
    file: Any = kind.from_stream(gzip.open(stream) if content.startswith(_GZIP) else stream)  # noqa: SIM115
    shape = (*file.shape, 1, 1)[:3]
    if (count := math.prod(file.shape[3:])) > 1:
        raise DataError(f"holds {count} volumes; save the one to classify as a file of its own")
    if file.get_data_dtype().kind not in "iuf":
        raise DataError("holds colour or complex voxels; save it as grey values")
    check_extent(*shape)
    volume = _as_viewed(file.dataobj.get_unscaled().reshape(shape), file.affine)
    slope, intercept = np.float32(file.dataobj.slope), np.float32(file.dataobj.inter)
    numbers, mode = spread(len(volume), reading.slices), volume.dtype.name
    if mode == "uint8" and slope == 1 and not intercept and volume.max() > 32:
        return Opened([Image.fromarray(volume[n]) for n in numbers], mode, "NIfTI", PLAIN, numbers)
    frames = (volume[n] * slope + intercept for n in numbers)
    if not _in_hounsfield_units(sorted_sample(volume) * slope + intercept):
        return Opened(list(frames), mode, "NIfTI", FITTED, numbers)
    pictures = [Image.fromarray(to_bytes(frame, ct_limits(reading.window))) for frame in frames]
    return Opened(pictures, mode, "NIfTI", CT, numbers)


def _as_viewed(volume: Any, affine: Any) -> Any:
    """(slice, row, column), with the front or the head at the top, and the left on the right."""
    from nibabel import orientations

    turn: Any = orientations.io_orientation(affine)
    if np.isnan(turn).any():
        raise DataError("its header gives no usable orientation; mend the affine")
    volume = orientations.apply_orientation(volume, turn)  # towards right, front and head
    thinnest = int(np.argmin(volume.shape))
    # Axial, unless it is a thin stack in another plane.
    across = thinnest if 4 * volume.shape[thinnest] <= volume.shape[2] else 2
    return np.moveaxis(volume, across, 0)[:, ::-1, ::-1].transpose(0, 2, 1)


def _in_hounsfield_units(values: Any) -> bool:
    """NIfTI names no modality, but only CT holds much air or lung, far below zero."""
    return bool(((values > -1100) & (values < -500)).mean() > 0.02)
