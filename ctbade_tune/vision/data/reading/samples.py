"""This module defines a sample before it is decoded, and the wording that all sources share."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ctbade_tune.errors import DataError

SPLITS = ("train", "val", "test")
THUMBNAIL = 64
LARGEST_FILE = 512 * 2**20

_MOST_LISTED = 25


class NoPicture(DataError):
    """The file is undamaged but holds no picture, as a dose report does."""


class Row(NamedTuple):
    """This is a row of a label file. All rows of one file share the `header`."""

    header: Sequence[str]
    cells: Sequence[str]


@dataclass(frozen=True)
class Sample:
    """A sample is one file or array that is not decoded yet, with what the source says of it."""

    path: Path  # inside an archive: the archive's path, then the member's
    label: str = ""
    patient: str = ""  # as the user gave it
    split: str = ""
    member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = None
    folders: tuple[str, ...] = ()  # the folders above it within the set, without a split's
    asked_for: bool = False  # the user named this file, so it is kept even if it is a scout
    array: Any = field(default=None, compare=False)  # in place of a file
    content: bytes | None = field(default=None, compare=False, repr=False)  # a file's bytes
    line: int = 0  # its line in the label file, or 0
    tie: str | None = None  # a manifest's `keep_with` cell; if given, no patient is inferred
    slice_of: tuple[str, int] | None = None  # for an array's slice: its volume, and its number
    row: Row | None = field(default=None, compare=False, repr=False)

    def read(self, count: int = -1) -> bytes:
        """Return the file's first `count` bytes, or by default all of them."""
        if self.content is not None:
            return self.content if count < 0 else self.content[:count]
        if count < 0 and self.stamp()[0] > LARGEST_FILE:
            raise DataError(f"larger than the limit of {LARGEST_FILE >> 20} MiB")
        with self.member[0].open(self.member[1]) if self.member else self.path.open("rb") as file:
            return file.read(count)

    def read_beside(self, name: str) -> bytes:
        """Return the bytes of the file `name` in the same folder, which holds a header's voxels."""
        if self.content is not None:
            raise DataError("its voxels are in a file of their own; save it as .mha or .nrrd")
        member = None
        try:
            if self.member:
                archive, own = self.member
                member = archive, archive.getinfo(str(PurePosixPath(own.filename).with_name(name)))
            return Sample(self.path.with_name(name), member=member).read()
        except (KeyError, FileNotFoundError):
            raise DataError(f"its voxels should be in {name} beside it, which is missing") from None

    def stamp(self) -> tuple[int, int]:
        """Return the file's size, and a number that changes with its content."""
        if self.content is not None:
            return len(self.content), zlib.crc32(self.content)
        if self.member:
            return self.member[1].file_size, self.member[1].CRC
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


class FileFacts(NamedTuple):
    """These facts about a file can be known without looking at its picture."""

    width: int
    height: int
    mode: str
    format: str
    extension: str
    size: int
    digest: str
    frame: int | None = None  # its slice's number, if the file is a volume
    tags: dict[str, str] | None = None  # of a DICOM file


def columns_of(samples: Sequence[Sample]) -> dict[str, list[str]]:
    """Return the label files' columns by name, each with a cell for every sample."""
    columns: dict[str, list[str]] = {}
    for at, sample in enumerate(samples):
        # Of two columns with one name the first counts, as it does when a role is given one.
        for name, cell in reversed([*zip(*sample.row, strict=False)] if sample.row else []):
            if name not in columns:
                columns[name] = [""] * len(samples)
            columns[name][at] = cell
    return dict(reversed(columns.items()))


def place_of(sample: Sample) -> str:
    """Return a sample's path for a message, after its line in the label file if it has one."""
    path = f"image {sample.path}" if sample.array is not None else str(sample.path)
    return f"line {sample.line}, {path}" if sample.line else path


def listing(lines: Sequence[str]) -> str:
    """Return the first lines as an indented list for a message, with a count of the rest."""
    more = [f"... and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
    return "".join(f"\n  {line}" for line in [*lines[:_MOST_LISTED], *more])


def some(names: Any, most: int = 4) -> str:
    """Return the first few of these names, sorted and quoted, for a message."""
    ordered = sorted(set(names))
    more = ["..."] if len(ordered) > most else []
    return ", ".join([*map(repr, ordered[:most]), *more])


def tail(path: Path | str) -> str:
    """Return a path's last folder and its name, which is short enough for a message."""
    return "/".join(Path(path).parts[-2:])
