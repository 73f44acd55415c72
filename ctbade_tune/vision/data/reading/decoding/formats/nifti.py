"""NIfTI volumes are read as slices, oriented the way radiologists view them."""

from __future__ import annotations

import gzip
import io
import math
import zlib
from typing import Any

import numpy as np

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.decoding.formats.opened import (
    Opened,
    check_extent,
)
from ctbade_tune.vision.data.reading.decoding.formats.volumes import open_volume

SUFFIXES = (".nii", ".nii.gz")

_GZIP = b"\x1f\x8b"


def version_of(content: bytes) -> int:
    """Return the NIfTI version, 1 or 2, or 0 for any other file."""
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
    turn: Any = nibabel.orientations.io_orientation(file.affine)
    if np.isnan(turn).any():
        raise DataError("its header gives no usable orientation; mend the affine")
    voxels = nibabel.orientations.apply_orientation(
        file.dataobj.get_unscaled().reshape(shape), turn
    )
    return open_volume(voxels, "NIfTI", reading, file.dataobj.slope, file.dataobj.inter)
