"""A sample before it is decoded, and the wording that all sources share."""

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
    """A sound file of another kind, such as a dose report."""


@dataclass(frozen=True)
class Sample:
    path: Path  # inside an archive: the archive's path, then the member's
    label: str = ""
    patient: str = ""  # as the user gave it
    split: str = ""
    member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = None
    folders: tuple[str, ...] = ()  # those above it within the set, a split's aside
    asked_for: bool = False  # so it is kept even if it is a scout
    array: Any = field(default=None, compare=False)  # in place of a file
    content: bytes | None = field(default=None, compare=False, repr=False)  # likewise
    line: int = 0  # of the label file
    tie: str | None = None  # if the user has settled the patients: what it is to stay with

    def read(self, count: int = -1) -> bytes:
        if self.content is not None:
            return self.content if count < 0 else self.content[:count]
        if count < 0 and self.stamp()[0] > LARGEST_FILE:
            raise DataError(f"larger than the limit of {LARGEST_FILE >> 20} MiB")
        with self.member[0].open(self.member[1]) if self.member else self.path.open("rb") as file:
            return file.read(count)

    def read_beside(self, name: str) -> bytes:
        """Another file of its folder."""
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
        """The size, and a number that changes with the content."""
        if self.content is not None:
            return len(self.content), zlib.crc32(self.content)
        if self.member:
            return self.member[1].file_size, self.member[1].CRC
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


class FileFacts(NamedTuple):
    """What can be known of a file without looking at its picture."""

    width: int
    height: int
    mode: str
    format: str
    extension: str
    size: int
    digest: str
    frame: int | None = None  # in a volume
    tags: dict[str, str] | None = None  # of a DICOM file


def listing(lines: Sequence[str]) -> str:
    more = [f"... and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
    return "".join(f"\n  {line}" for line in [*lines[:_MOST_LISTED], *more])


def some(names: Any, most: int = 4) -> str:
    """A few of these names, in order."""
    ordered = sorted(set(names))
    return ", ".join([*map(repr, ordered[:most]), *["..."] * (len(ordered) > most)])


def tail(path: Path | str) -> str:
    return "/".join(Path(path).parts[-2:])
