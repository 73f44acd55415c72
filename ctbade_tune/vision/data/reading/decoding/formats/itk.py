"""NRRD and MetaImage volumes are read through SimpleITK."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.decoding.formats.opened import Opened, check_extent
from ctbade_tune.vision.data.reading.decoding.formats.volumes import open_volume
from ctbade_tune.vision.data.reading.samples import Sample

SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")

_HEADER_BYTES = 2**16
_META_START = re.compile(rb"\s*(ObjectType|NDims|Comment|ObjectSubType)\s*=")
_DATA_FILE = re.compile(
    rb"^[ \t]*(ElementDataFile[ \t]*[=:]|data ?file:)[ \t]*(.*?)\s*$", re.I | re.M
)


def kind_of(head: bytes) -> str:
    """Return "NRRD" or "MetaImage" by a file's first bytes, or "" for any other file."""
    if head.startswith(b"NRRD000"):
        return "NRRD"
    return "MetaImage" if _META_START.match(head[:200]) and b"NDims" in head[:2048] else ""


def _header(content: bytes) -> bytes:
    """Return the file's header, without the voxels that may follow it."""
    end = rb"\n\r?\n" if kind_of(content) == "NRRD" else rb"ElementDataFile.*\n"
    found = re.search(end, content[:_HEADER_BYTES])
    if not found and len(content) > _HEADER_BYTES:
        raise DataError("its header has no end; save it again")
    return content[: found.end()] if found else content


def data_file(content: bytes) -> str | None:
    """Return the name of the file beside a header that holds its voxels, or None if they follow it.

    A header that names any other place is refused.
    """
    names = [
        name.decode(errors="surrogateescape") for _, name in _DATA_FILE.findall(_header(content))
    ]
    if not names or (len(names) == 1 and names[0].upper() == "LOCAL"):
        return None
    name: str = names[0].removeprefix("./")
    if len(names) > 1 or re.search(r"[/\\%]|^LIST\b|^\.*$", name):
        raise DataError("its voxels are not in one file beside it; save it as .mha or .nrrd")
    return name


def open_itk(sample: Sample, content: bytes, reading: Reading) -> Opened:
    try:
        import SimpleITK
    except ImportError as error:
        raise missing_extra("itk", "reading NRRD and MetaImage") from error
    itk: Any = SimpleITK
    kind, voxels = kind_of(content), b""
    # SimpleITK reads only from files, and this one may be in a zip or in a request.
    with tempfile.TemporaryDirectory() as folder:
        if name := data_file(content):
            Path(folder, "voxels").write_bytes(voxels := sample.read_beside(name))
            content = _DATA_FILE.sub(rb"\1 voxels", _header(content)) + b"\n"
        path = Path(folder, "image.nrrd" if kind == "NRRD" else "image.mha")
        path.write_bytes(content)
        reader = itk.ImageFileReader()
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
            _check(reader)
            image = reader.Execute()
        except RuntimeError:
            raise DataError(f"a {kind} file that is damaged or cut short") from None
    while image.GetDimension() > 3:
        image = image[..., 0]
    image = itk.JoinSeries(image) if image.GetDimension() == 2 else image
    array = itk.GetArrayFromImage(itk.DICOMOrient(image, "RAS")).T
    return open_volume(array, kind, reading)._replace(beside=voxels)


def _check(reader: Any) -> None:
    """Refuse a volume that is too large, or that has several values for each voxel."""
    sizes = reader.GetSize()
    if reader.GetNumberOfComponents() > 1 or any(size > 1 for size in sizes[3:]):
        raise DataError("holds several values for each voxel; save the one to classify by itself")
    check_extent(*(*sizes, 1)[:3])
