"""This module reads a table from delimited text, a workbook or JSON."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count, islice
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.text_files import HEADER_WITHIN, Rows, decode_text, delimited, read_text
from ctbade_tune.vision.data.reading.finding.tables.records import cell_text, json_rows
from ctbade_tune.vision.data.reading.samples import Sample

TRIED_ROWS, _RUN, _FEW_VALUES = 1000, 25, 50


@dataclass(frozen=True)
class Table:
    """A table has a header, and rows of text that each carry their line number."""

    header: list[str]  # "1", "2" and so on if the file has none
    rows: Rows
    has_header: bool = True
    dropped: Rows = field(default_factory=list)  # These are the rows that `where` did not keep.

    def column(self, index: int | None) -> list[str]:
        """Return a column's cells, with "" where a row is too short or the column is None."""
        return [
            cells[index] if index is not None and index < len(cells) else ""
            for _, cells in self.rows
        ]

    def find(self, *names: str) -> int | None:
        """Return the index of the column with the first of these names that occurs, or None."""
        if exact := [
            self.header.index(name) for name in names[:1] if "{" in name and name in self.header
        ]:
            return exact[0]
        keys = [column_key(cell) for cell in self.header]
        return next((keys.index(key) for key in map(column_key, names) if key in keys), None)


def column_key(name: str) -> str:
    """Return a key under which `Patient ID`, `patient_id` and `patientid` are one column."""
    return re.sub(r"[\s_.-]+", "", name).casefold()


def readings_of(path: Path, encoding: str | None) -> tuple[list[Rows], bool]:
    """Return the ways to split the file into cells, and whether its encoding was guessed."""
    if path.suffix.lower() in (".xls", ".feather", ".pkl", ".h5", ".hdf5", ".mat"):
        raise DataError(f"{path} is in a format that is not read; save it as CSV, xlsx or npz")
    if zipfile.is_zipfile(io.BytesIO(content := bytes_of(path))):
        return _sheets(content, path), False
    text, guessed = decode_text(content, path, encoding)
    if path.suffix.lower() in (".json", ".jsonl"):
        return [_numbered(json_rows(text, path))], guessed
    if path.suffix.lower() == ".xml" or text.lstrip().startswith("<?xml"):
        raise DataError(f"{path} is XML, which is not read; export a CSV file of paths and labels")
    return delimited(text, path), guessed


def bytes_of(path: Path) -> bytes:
    """Return a file's bytes. Its path may lead into a zip."""
    holder = None if path.exists() else next(filter(Path.is_file, path.parents), None)
    if holder and zipfile.is_zipfile(holder):
        with zipfile.ZipFile(holder) as archive, suppress(KeyError):
            member = archive.getinfo(path.relative_to(holder).as_posix())
            try:
                return Sample(path, member=(archive, member)).read()
            except (zipfile.BadZipFile, RuntimeError, zlib.error) as error:
                raise DataError(f"cannot read {path} ({error}); unpack the zip") from None
    return path.read_bytes()


def spaced(rows: Rows) -> Rows:
    """Return the rows split at spaces outside quotes, for a file that has no other delimiter."""
    cell = re.compile(r'"([^"]*)"|(\S+)')
    return [
        (line, [quoted or bare for quoted, bare in cell.findall(",".join(cells))])
        for line, cells in rows
    ]


def under_header(readings: list[Rows], is_header: Callable[[list[str]], bool]) -> Table | None:
    """Return the table below the first row that `is_header` accepts, or None if there is none."""
    for rows in readings:
        for index, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
            if is_header(cells):
                return Table(cells, [row for row in rows[index + 1 :] if row[1] != cells])
    return None


def thinned(table: Table) -> Table:
    """Return a sample of a large table, for trying a cure on.

    It has runs of neighbouring rows, and every value of the columns that have only a few.
    """
    if len(table.rows) <= 2 * TRIED_ROWS:
        return table
    kept = set(in_runs(len(table.rows)))
    probe = replace(table, rows=[table.rows[row] for row in kept])
    for index in range(len(table.header)):
        if len(set(probe.column(index))) <= _FEW_VALUES:
            lasts = dict(zip(table.column(index), count(), strict=False))
            kept.update(islice(lasts.values(), 2 * _FEW_VALUES))
    return replace(table, rows=[table.rows[row] for row in sorted(kept)])


def in_runs(total: int, wanted: int = TRIED_ROWS) -> Sequence[int]:
    """Return about `wanted` indexes below `total`, in evenly spread runs that keep neighbours."""
    if total <= 2 * wanted:
        return range(total)
    runs = max(wanted // _RUN, 2)
    starts = (run * (total - wanted // runs) // (runs - 1) for run in range(runs))
    return [start + step for start in starts for step in range(wanted // runs)]


def read_lines(path: Path) -> list[str]:
    """Return a text file's lines, stripped and without the blank ones."""
    return [line.strip() for line in read_text(path, None)[0].splitlines() if line.strip()]


def _sheets(content: bytes, path: Path) -> list[Rows]:
    try:
        import openpyxl
    except ImportError as error:
        raise missing_extra("excel", "reading a workbook") from error
    try:
        with io.BytesIO(content) as file:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers state them wrongly
            return [_numbered(sheet.iter_rows(values_only=True)) for sheet in sheets]
    except Exception as error:  # openpyxl raises all kinds on damaged files
        raise DataError(f"cannot read the workbook {path} ({error}); save it as CSV") from None


def _numbered(rows: Iterable[Iterable[Any]]) -> Rows:
    """Return the rows that are not blank, as text, each with its number from 1."""
    texts = ((number, list(map(cell_text, cells))) for number, cells in enumerate(rows, 1))
    return [row for row in texts if any(row[1])]
