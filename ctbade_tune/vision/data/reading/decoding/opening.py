"""A file's bytes are opened as frames here. The format is known by content, never by name."""

from __future__ import annotations

from collections.abc import Callable

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.decoding.formats import dicom_header, itk, nifti, ordinary
from ctbade_tune.vision.data.reading.decoding.formats.dicom import open_dicom
from ctbade_tune.vision.data.reading.decoding.formats.opened import Opened, Scan
from ctbade_tune.vision.data.reading.samples import NoPicture, Sample

HEAD_BYTES = 2048
LFS_POINTER = b"version https://git-lfs"


def looks_like_image(head: bytes) -> bool:
    is_volume = nifti.version_of(head) or itk.kind_of(head)
    return ordinary.is_ordinary(head) or dicom_header.is_dicom(head) or bool(is_volume)


def open_file(sample: Sample, content: bytes, reading: Reading) -> Opened:
    if dicom_header.is_dicom(content):
        return open_dicom(content, reading)
    if nifti.version_of(content):
        return nifti.open_nifti(content, reading)
    if itk.kind_of(content):
        return itk.open_itk(sample, content, reading)
    if not sample.path.suffix and content.isascii() and b"\0" not in content:
        raise NoPicture("text files")
    return ordinary.open_ordinary(content, reading)


def open_sample(
    sample: Sample, reading: Reading, opener: Callable[[Sample, bytes, Reading], Opened]
) -> tuple[Opened, bytes]:
    """Return a sample's frames and its file's bytes, which are empty for an array."""
    if sample.array is not None:
        return ordinary.open_array(sample.array), b""
    content = sample.read()
    if not content:
        raise DataError("empty")
    if content.startswith(LFS_POINTER):
        raise DataError("a Git LFS pointer; install Git LFS and run `git lfs pull` in the clone")
    return opener(sample, content, reading), content


def read_header(sample: Sample) -> Scan | None:
    """Return a DICOM image's header, or None for any other file and for a damaged one.

    It raises nothing, since `decode` reports what is wrong with a file.
    """
    try:
        if sample.array is None and dicom_header.is_dicom(sample.read(HEAD_BYTES)):
            return dicom_header.describe(dicom_header.parse(sample.read()))
    except Exception:  # pydicom raises all kinds on damaged files
        pass
    return None
