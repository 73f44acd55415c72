"""With `dicom_key`, a row names its files by an attribute of their headers, and not by path."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from ctbade_tune.text_files import Rows
from ctbade_tune.vision.data.reading.decoding.formats import dicom_header
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, Lookup
from ctbade_tune.vision.data.reading.finding.tables.table import Table

# The finest comes first, since a row that names a file is about that file alone.
_USUAL_KEYS = (
    "SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "AccessionNumber", "PatientID",
    "PatientName",
)  # fmt: skip
_PROBED = 20  # files


class HeaderFinder(Finder):
    """This finder takes a cell to be the value of a DICOM attribute."""

    def __init__(self, base: Path, image_root: Path | None, attribute: str) -> None:
        super().__init__(base, image_root)
        self._attribute = attribute

    @cached_property
    def _by_value(self) -> dict[str, list[Path]]:
        files = defaultdict(list)
        for path in self._files:
            for value in dicom_header.attributes(path, [self._attribute]).values():
                files[number_form(value)].append(path)
        return files

    def _named_by(self, cell: str) -> list[Path]:
        return self._by_value.get(number_form(cell), [])

    def lookup_for(self, cells: Sequence[str], search: bool = True) -> tuple[Lookup, float]:
        return self._named_by, sum(bool(self._named_by(cell)) for cell in set(cells))

    def locate(self, cells: Sequence[str], splits: Sequence[str], rows: Rows) -> list[list[Path]]:
        missing = f"the file with {self._attribute}"
        return [self._named_by(cell) or [self.root / f"{missing} {cell}"] for cell in cells]


def keys_in(table: Table, finder: Finder) -> list[tuple[str, str]]:
    """Return each usual attribute whose values a column holds, with that column's name."""
    paths = finder.relative_paths()
    probed = (finder.root / paths[index] for index in spread(len(paths), _PROBED))
    if not (
        headers := [own for path in probed if (own := dicom_header.attributes(path, _USUAL_KEYS))]
    ):
        return []
    cells = {name: set(table.column(index)) for index, name in enumerate(table.header)}
    return [
        (key, name)
        for key in _USUAL_KEYS
        for name, values in cells.items()
        if len({header.get(key) for header in headers} & values) > 1
    ]
