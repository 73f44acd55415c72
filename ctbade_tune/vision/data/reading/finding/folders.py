"""This module finds the images in a folder or a zip."""

from __future__ import annotations

import os
import re
import zipfile
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.decoding.formats import itk, nifti
from ctbade_tune.vision.data.reading.decoding.opening import HEAD_BYTES, looks_like_image
from ctbade_tune.vision.data.reading.names import split_in
from ctbade_tune.vision.data.reading.samples import Sample

_MOST_MEMBERS = 1_000_000
_MOST_EXPANSION = 100  # times the archive's size, checked above _SMALL_ARCHIVE
_SMALL_ARCHIVE = 256 * 2**20

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".dcm", ".webp", ".gif"}
VOLUME_SUFFIXES = (*nifti.SUFFIXES, *itk.SUFFIXES)
_SYSTEM_NAMES = {
    "__macosx", "__pycache__", "@eadir", "$recycle.bin", "system volume information", "lost+found",
    "thumbs.db", "desktop.ini", "icon\r", "dicomdir", "readme", "license",
}  # fmt: skip
_NOT_LABELS = re.compile(r"^[.~]|readme|licen[sc]e|submission", re.IGNORECASE)
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".json", ".jsonl"}


def is_hidden(name: str) -> bool:
    """Return whether this names a hidden or system file or folder, which is never a sample."""
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_NAMES


def _is_sample(sample: Sample) -> bool:
    """Return whether the file should be an image, by its name or else by its first bytes.

    A damaged file with an image's name counts, so that the damage is reported.
    """
    suffix = sample.path.suffix.lower()
    if suffix in IMAGE_SUFFIXES or not suffix or sample.path.name.lower().endswith(VOLUME_SUFFIXES):
        return True
    try:
        return looks_like_image(sample.read(HEAD_BYTES))
    except (OSError, RuntimeError, zipfile.BadZipFile):
        return False


def images_in_folder(root: Path) -> list[Sample]:
    """Return a sample for each image below the folder, sorted by path. Links are followed."""
    found, visited = [], set()

    def refuse(error: OSError) -> None:
        raise DataError(f"cannot list {error.filename}: {error.strerror}")

    for folder, subfolders, names in os.walk(root, followlinks=True, onerror=refuse):
        repeated = (real := os.path.realpath(folder)) in visited  # a link may lead in a circle
        visited.add(real)
        subfolders[:] = (
            [] if repeated else sorted(name for name in subfolders if not is_hidden(name))
        )
        found += [Sample(Path(folder, name)) for name in names if not (repeated or is_hidden(name))]
    return sorted(filter(_is_sample, found), key=lambda sample: sample.path.parts)


def images_in_archive(archive: zipfile.ZipFile, path: Path) -> list[Sample]:
    """Return a sample for each image in the zip, sorted by path.

    Members are read in place. Nothing is unpacked, so no name in the archive can reach the disk.
    """
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if len(members) > _MOST_MEMBERS:
        raise DataError(f"{path} has {len(members)} members, above the limit of {_MOST_MEMBERS}")
    if unpacked > max(_SMALL_ARCHIVE, _MOST_EXPANSION * path.stat().st_size):
        raise DataError(
            f"{path} unpacks to {unpacked >> 20} MiB, above the limit of {_MOST_EXPANSION} times "
            "its size; if you trust it, unpack it and give the folder"
        )
    found = []
    for member in members:
        name = member.filename.replace("\\", "/")
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if not name.endswith("/") and not any(map(is_hidden, parts)):
            found.append(Sample(path.joinpath(*parts), member=(archive, member)))
    return sorted(filter(_is_sample, found), key=lambda sample: sample.path.parts)


def label_files(root: Path) -> list[Path]:
    """Return the tables at the top of a folder, or one level down, that may hold its labels.

    Those that are named for a validation or test split come last.
    """
    found = [
        path
        for pattern in ("*.*", "*/*.csv", "*/*.xlsx")
        for path in sorted(root.glob(pattern))
        if path.suffix.lower() in _TABLE_SUFFIXES and not _NOT_LABELS.search(path.name)
    ]
    return sorted(
        dict.fromkeys(found), key=lambda path: split_in(path.stem)[0] not in ("train", "")
    )
