"""This module reads a file's patient, purpose and position from its DICOM header."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.typed import option
from ctbade_tune.vision.data.reading.decoding.formats.opened import Scan
from ctbade_tune.vision.data.reading.samples import NoPicture

_WITHOUT_PREAMBLE = (
    b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0", b"\x08\0\x12\0", b"\x08\0\x16\0",
    b"\x02\0\0\0UL", b"\x02\0\x01\0OB",
)  # fmt: skip
_AUDITED = (
    "Modality", "Manufacturer", "ManufacturerModelName", "InstitutionName", "ConvolutionKernel",
    "SliceThickness", "KVP", "ContrastBolusAgent", "ViewPosition", "PatientPosition",
    "PhotometricInterpretation", "WindowCenter", "WindowWidth", "PatientSex",
)  # fmt: skip
_CT_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.2{end}" for end in ("", ".1", ".2"))
_CAPTURE_CLASS = "1.2.840.10008.5.1.4.1.1.7"
_PER_FRAME, _SHARED = "PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"
_SCOUT = re.compile(r"locali[sz]er|scout|topogram|surview|scanogram", re.IGNORECASE)
# This matches whole words of ImageType, since PROTON_DENSITY and LOW_DOSE are scans.
_CAPTURE = re.compile(r"SCREEN(?!ING)|(?<![^\\])DOSE|(?<![A-Z])PROT(OCOL)?(?![A-Z])")
_PLANES = ("sagittal", "coronal", "axial")  # by the axis that they cross


def is_dicom(head: bytes) -> bool:
    return head[128:132] == b"DICM" or head.startswith(_WITHOUT_PREAMBLE)


def parse(content: bytes) -> Any:
    """Return the file as a pydicom dataset, or refuse it if it holds no image."""
    try:
        import pydicom
    except ImportError as error:
        raise missing_extra("dicom", "reading DICOM") from error
    file = pydicom.dcmread(io.BytesIO(content), force=True)
    if "TransferSyntaxUID" not in file.file_meta:
        explicit = file.original_encoding[0] is False
        uid = pydicom.uid.ExplicitVRLittleEndian if explicit else pydicom.uid.ImplicitVRLittleEndian
        file.file_meta.TransferSyntaxUID = uid
    if "Rows" not in file:
        kind = file.get("SOPClassUID") or file.file_meta.get("MediaStorageSOPClassUID")
        if not kind or "Image Storage" in kind.name:
            raise DataError("a DICOM file that is cut short, or has lost its image")
        raise NoPicture("DICOM files without an image")
    return file


def check_attribute(keyword: object) -> None:
    """Refuse a `dicom_key` that is not the keyword of a DICOM attribute."""
    try:
        from pydicom.datadict import keyword_dict
    except ImportError as error:
        raise missing_extra("dicom", "reading DICOM") from error
    if not isinstance(keyword, str) or not keyword or keyword not in keyword_dict:
        close = [*get_close_matches(str(keyword), keyword_dict, 1), "StudyInstanceUID"][0]
        raise ValueError(
            f"{option(dicom_key=keyword)} names no DICOM attribute; give one such as {close}"
        )


def attributes(path: Path, keywords: Sequence[str]) -> dict[str, str]:
    """Return those of these attributes that a file has. Any other file than DICOM has none."""
    with suppress(Exception), path.open("rb") as stream:  # pydicom raises all kinds of errors.
        if is_dicom(stream.read(132)):
            import pydicom

            stream.seek(0)
            file = pydicom.dcmread(
                stream, force=True, stop_before_pixels=True, specific_tags=[*map(_tag, keywords)]
            )
            return {name: value for name in keywords if (value := text(file, name))}
    return {}


@cache
def _tag(keyword: str) -> Any:
    from pydicom.tag import Tag

    return Tag(keyword)


def text(file: Any, keyword: str) -> str:
    """Return a tag's value as it is written, or "" if it is absent.

    Having pydicom convert it costs ten times as much, and may fail.
    """
    element = file.get_item(_tag(keyword), keep_deferred=True)
    value = None if element is None else element.value
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace").strip("\0 ")
    if value is None:
        return ""
    return "\\".join(map(str, value)) if element.VM > 1 else str(value)


def numbers(file: Any, keyword: str) -> list[float]:
    """Return a tag's numbers, or an empty list if it is absent, malformed or not finite."""
    with suppress(ValueError):
        found = [float(part) for part in text(file, keyword).replace(",", ".").split("\\")]
        return found if np.isfinite(found).all() else []
    return []


def group(file: Any, frame: int, sequence: str) -> Any:
    """Return the dataset that holds a frame's tags of one kind.

    That is its own functional group, or else the shared one, or else the file itself.
    """
    for name, index in ((_PER_FRAME, frame), (_SHARED, 0)):
        if (
            _tag(name) in file
            and index < len(items := file.get(name))
            and items[index].get(sequence)
        ):
            return items[index].get(sequence)[0]
    return file


def directions(file: Any, frame: int = 0) -> Any:
    """Return the directions of a row and a column in the patient's axes, or None if unstated."""
    found = numbers(group(file, frame, "PlaneOrientationSequence"), "ImageOrientationPatient")
    return np.reshape(found, (2, 3)) if len(found) == 6 and any(found) else None


def _normal_axis(file: Any, frame: int = 0) -> int | None:
    """Return the patient's axis that the frame's plane crosses, or None if it is not stated."""
    if (cosines := directions(file, frame)) is None:
        return None
    return int((cosines**2).sum(axis=0).argmin())


def position(file: Any, frame: int = 0) -> float | None:
    """Return where a frame lies along its series, or None if no tag says."""
    place = numbers(group(file, frame, "PlanePositionSequence"), "ImagePositionPatient")
    axis = _normal_axis(file, frame)
    if len(place) == 3:
        return place[2 if axis is None else axis]
    return next(iter(numbers(file, "SliceLocation") + numbers(file, "InstanceNumber")), None)


def describe(file: Any) -> Scan:
    """Return what the header says of the file's patient, series, kind and plane."""
    tags = {name: value for name in _AUDITED if (value := text(file, name).split("\\")[0])}
    if year := text(file, "StudyDate")[:4]:
        tags["StudyYear"] = year
    kind_of_file, purpose = text(file, "SOPClassUID"), text(file, "ImageType")
    modality = "CT" if kind_of_file in _CT_CLASSES else tags.get("Modality", "").upper()
    kind = ""
    if modality in ("SEG", "RTDOSE"):
        kind = "map"
    elif modality in ("CT", "MR") and _SCOUT.search(purpose + text(file, "SeriesDescription")):
        kind = "scout"
    elif kind_of_file.startswith(_CAPTURE_CLASS) or _CAPTURE.search(purpose):
        kind = "capture"
    axis = _normal_axis(file)
    return Scan(
        patient=text(file, "PatientID"),
        study=text(file, "StudyInstanceUID"),
        series=text(file, "SeriesInstanceUID"),
        modality=modality,
        kind=kind,
        plane="" if axis is None else _PLANES[axis],
        position=position(file),
        tags=tags,
        body_part=text(file, "BodyPartExamined").upper(),
    )
