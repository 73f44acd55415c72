"""These options say how to read a label file, and a `Shelf` keeps what has been read."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from ctbade_tune.text_files import Rows
from ctbade_tune.vision.data.reading.finding.tables.dicom_keys import HeaderFinder
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.table import readings_of
from ctbade_tune.vision.data.reading.finding.tables.templates import Named
from ctbade_tune.vision.targets import CLASS

Where = Mapping[str, str | Sequence[str]]
T = TypeVar("T")


class Shelf:
    """A shelf keeps what one call has listed or parsed, for the trials of its cures."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        kept: T = self._kept[key]
        return kept

    def readings(self, path: Path, encoding: str | None) -> tuple[list[Rows], bool]:
        return self.keep(("readings", path, encoding), lambda: readings_of(path, encoding))


@dataclass(frozen=True)
class TableOptions:
    """These are the options of `load_images` that apply to a label file."""

    columns: Named = field(default_factory=dict)
    where: Where = field(default_factory=dict)
    image_root: Path | None = None
    encoding: str | None = None
    target: str = CLASS
    as_split: Mapping[str, str] = field(default_factory=dict)
    dicom_key: str | None = None
    later: frozenset[str] = frozenset()  # the keys of the columns that joins and patterns will add
    joined_files: frozenset[Path] = frozenset()
    has_label: bool = True  # It is false if the label is known to come from one of those.
    is_trial: bool = False  # A trial of a cure reads a sample of a large set.
    shelf: Shelf = field(default_factory=Shelf)

    def finder(self, base: Path) -> Finder:
        """Return the finder for a table in the folder `base`."""
        root, key = self.image_root, self.dicom_key
        return self.shelf.keep(
            ("finder", base, root, key),
            lambda: HeaderFinder(base, root, key) if key else Finder(base, root),
        )
