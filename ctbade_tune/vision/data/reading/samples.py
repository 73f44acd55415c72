"""A sample before it is decoded, and the rules that all sources share."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

LARGEST_FILE = 512 * 2**20

_SPLIT_SPELLINGS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}
_MOST_LISTED = 25


class DataError(ValueError):
    """The images or their manifest cannot be used as they are."""


@dataclass(frozen=True)
class Sample:
    path: Path  # inside an archive: the archive's path, then the member's
    label: str = ""
    patient: str = ""
    split: str = ""
    member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = None

    def read(self, count: int = -1) -> bytes:
        if count < 0 and self.stamp()[0] > LARGEST_FILE:
            raise DataError(f"larger than the limit of {LARGEST_FILE >> 20} MiB")
        with self.member[0].open(self.member[1]) if self.member else self.path.open("rb") as file:
            return file.read(count)

    def stamp(self) -> tuple[int, int]:
        """The size, and a number that changes with the content."""
        if self.member:
            return self.member[1].file_size, self.member[1].CRC
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


def split_named(name: str) -> str | None:
    spelled = name.strip().lower()
    return next((split for split, names in _SPLIT_SPELLINGS.items() if spelled in names), None)


def listing(lines: Sequence[str]) -> str:
    more = [f"... and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
    return "".join(f"\n  {line}" for line in [*lines[:_MOST_LISTED], *more])
