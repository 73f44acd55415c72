"""This module reads a table from delimited text, a workbook or JSON."""

from __future__ import annotations

import json
import re
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import missing_extra
from ctbade_tune.errors import DataError
from ctbade_tune.text_files import HEADER_WITHIN, Rows, delimited, read_text


@dataclass(frozen=True)
class Table:
    """A table has a header, and rows of text that each carry their line number."""

    header: list[str]  # "1", "2" and so on if the file has none
    rows: Rows
    has_header: bool = True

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
    if zipfile.is_zipfile(path):
        return _sheets(path), False
    if path.suffix.lower() in (".xls", ".feather", ".pkl", ".h5", ".hdf5", ".mat"):
        raise DataError(f"{path} is in a format that is not read; save it as CSV, xlsx or npz")
    text, guessed = read_text(path, encoding)
    if path.suffix.lower() in (".json", ".jsonl"):
        return [_records(text, path)], guessed
    return delimited(text, path), guessed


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


def read_lines(path: Path) -> list[str]:
    """Return a text file's lines, stripped and without the blank ones."""
    return [line.strip() for line in read_text(path, None)[0].splitlines() if line.strip()]


def cell_text(value: Any) -> str:
    """Return a workbook's or a DataFrame's value as a CSV file would hold it."""
    if value is None or (str(value) in ("nan", "<NA>", "NaT") and not isinstance(value, str)):
        return ""
    if isinstance(value, bytes):
        return f"<{len(value)} bytes>"
    if isinstance(value, list | tuple):
        return "|".join(map(cell_text, value))
    return unicodedata.normalize("NFC", str(value)).strip()


def _sheets(path: Path) -> list[Rows]:
    try:
        import openpyxl
    except ImportError as error:
        raise missing_extra("excel", "reading a workbook") from error
    try:
        with path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers state them wrongly
            return [_numbered(sheet.iter_rows(values_only=True)) for sheet in sheets]
    except Exception as error:  # openpyxl raises all kinds on damaged files
        raise DataError(f"cannot read the workbook {path} ({error}); save it as CSV") from None


def _records(text: str, path: Path) -> Rows:
    """Return the rows of a JSON file.

    It may be a list of objects, an object on each line, or one object of names and their labels.
    """
    try:
        lines = path.suffix.lower() == ".jsonl"
        found = (
            [json.loads(line) for line in text.split("\n") if line.strip()]
            if lines
            else json.loads(text)
        )
    except ValueError as error:
        raise DataError(f"{path} is not valid JSON: {error}") from None
    if isinstance(found, dict) and not any(
        isinstance(value, list | dict) for value in found.values()
    ):
        return _numbered([("path", "label"), *found.items()])
    if not (isinstance(found, list) and all(isinstance(record, dict) for record in found)):
        raise DataError(f"{path} is no list of records; save a CSV file of paths and labels")
    found = [dict(_flattened(record)) for record in found]
    header = list({key: None for record in found for key in record})
    return _numbered([header, *([record.get(key) for key in header] for record in found)])


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a record's columns and values.

    Nested objects give columns such as `data.image`, and a list of objects gives a list in each
    cell.
    """
    for key, value in record.items():
        inner = value if isinstance(value, list) else [value]
        if not (inner and all(isinstance(item, dict) for item in inner)):
            yield prefix + key, value
            continue
        cells = defaultdict(list)
        for name, cell in (pair for item in inner for pair in _flattened(item, f"{prefix}{key}.")):
            cells[name].append(cell_text(cell))
        yield from ((name, list(dict.fromkeys(own))) for name, own in cells.items())


def _numbered(rows: Iterable[Iterable[Any]]) -> Rows:
    """Return the rows that are not blank, as text, each with its number from 1."""
    texts = ((number, list(map(cell_text, cells))) for number, cells in enumerate(rows, 1))
    return [row for row in texts if any(row[1])]
