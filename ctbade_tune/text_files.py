"""These functions read text and CSV files in any common encoding and with any delimiter.

They exist because pandas detects neither a file's encoding nor title rows above its header.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path

from ctbade_tune.errors import DataError

# The header is looked for within this many rows, since a title and notes may stand above it.
HEADER_WITHIN = 20
DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Rows = list[tuple[int, list[str]]]  # each row's line number and cells


def delimited(text: str, path: Path) -> list[Rows]:
    """Return the text's non-empty rows, parsed once with each of the `DELIMITERS`."""
    return [_rows(text, delimiter, path) for delimiter in DELIMITERS]


def _rows(text: str, delimiter: str, path: Path) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}; check its quotes") from None
    return [row for row in rows if any(row[1])]


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the file's text, and whether its encoding had to be guessed."""
    content, guessed = path.read_bytes(), False
    chosen = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), encoding)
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
