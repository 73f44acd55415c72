"""Reading a CSV file however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ctbade_tune.vision.data.reading.samples import DataError

_HEADER_WITHIN = 20  # rows; a title and notes may stand above it
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[tuple[int, list[str]]]  # with their line numbers
    guessed_encoding: bool


def column_key(name: str) -> str:
    """`Patient ID`, `patient_id` and `patientid` are one column."""
    return re.sub(r"[\s_.-]+", "", name).casefold()


def read_table(path: Path, encoding: str | None, is_header: Callable[[list[str]], bool]) -> Table:
    """With the delimiter under which `is_header` accepts a row; else with the likeliest one."""
    text, guessed = _read_text(path, encoding)
    readings = [_rows(text, delimiter, path) for delimiter in ",;\t|"]
    for rows in readings:
        for at, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
            if is_header(cells):
                return Table(cells, [row for row in rows[at + 1 :] if row[1] != cells], guessed)
    tops = [cells for rows in readings for _, cells in rows[:_HEADER_WITHIN]]
    return Table(max(tops, key=lambda cells: sum(map(bool, cells)), default=[]), [], guessed)


def read_lines(path: Path) -> list[str]:
    return [line.strip() for line in _read_text(path, None)[0].splitlines() if line.strip()]


def _rows(text: str, delimiter: str, path: Path) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}; check its quotes") from None
    return [row for row in rows if any(row[1])]


def _read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    content, guessed = path.read_bytes(), False
    chosen = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if chosen is None and 4 * content.count(0) > len(content):
        chosen = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(chosen or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if chosen:
            raise DataError(f"cannot read {path} as {chosen}: {error}; set encoding=") from None
        text, guessed = content.decode("utf-8", errors="replace"), True
        # One stray byte in UTF-8 must not garble every other accent.
        if 2 * text.count("\ufffd") >= len(re.findall(r"[^\x00-\x7f]", text)):
            text = content.decode("cp1252", errors="replace")
    text = re.sub("[\0\ufeff\u200b\x1a]", "", text)  # invisible marks that exports leave behind
    return unicodedata.normalize("NFC", text), guessed
