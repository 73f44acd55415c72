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
from ctbade_tune.typed import option_name

# The header is looked for within this many rows, since a title and notes may stand above it.
HEADER_WITHIN = 20
DELIMITERS = ",;\t|"
_PROBED_LINES = 200
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Rows = list[tuple[int, list[str]]]  # each row's line number and cells


def delimited(text: str, path: Path) -> list[Rows]:
    """Return the text's non-empty rows, parsed once with each of the `DELIMITERS`.

    A quote that is left open, and so swallows later rows, is refused.
    """
    lines = io.StringIO(text, newline=None).readlines()
    top = lines[:_PROBED_LINES]
    likeliest = max(
        DELIMITERS, key=lambda own: (sum(own in line for line in top), "".join(top).count(own))
    )
    readings: dict[str, Rows] = {}
    for delimiter in DELIMITERS:
        if (key := delimiter if delimiter in text else "") not in readings:  # Absent ones agree.
            readings[key] = _rows(lines, delimiter, path, delimiter == likeliest)
    return [readings[delimiter if delimiter in text else ""] for delimiter in DELIMITERS]


def _rows(lines: list[str], delimiter: str, path: Path, checks_quotes: bool) -> Rows:
    reader, rows, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            end = reader.line_num
            if end > start + 1 and checks_quotes and _swallows_rows(lines[start:end], delimiter):
                raise csv.Error(f"a quote is not closed, so its cell runs on to line {end}")
            rows.append((end, [cell.strip() for cell in cells]))
            start = end
    except csv.Error as error:
        raise DataError(f"{path}, line {start + 1}: {error}; close or remove the quote") from None
    return [row for row in rows if any(row[1])]


def _swallows_rows(lines: list[str], delimiter: str) -> bool:
    """Return whether a record of several lines is really several rows, and no cell with breaks."""
    written = [line for line in lines if line.strip()]
    if len(written) < 2:
        return False
    widths = [line.count(delimiter) for line in written]
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "end of data" in str(error) or any(width >= widths[0] > 0 for width in widths[1:]):
            return True
    # Two stray quotes close each other. The lines between them still begin and divide alike.
    starts = {re.sub(r"[^\W_]+", "a", line.partition(delimiter)[0].strip('"')) for line in written}
    return widths[0] > 0 and len(set(widths)) == len(starts) == 1


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the file's text, and whether its encoding had to be guessed."""
    return decode_text(path.read_bytes(), path, encoding)


def decode_text(content: bytes, path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the text of that file's bytes, and whether its encoding had to be guessed."""
    guessed = False
    chosen = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), encoding)
    if chosen is None and 4 * content.count(0) > len(content):
        chosen = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(chosen or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if chosen:
            cure = f"set {option_name('encoding')}"
            raise DataError(f"cannot read {path} as {chosen}: {error}; {cure}") from None
        text, guessed = content.decode("utf-8", errors="replace"), True
        # One stray byte in UTF-8 must not garble every other accent.
        if 2 * text.count("\ufffd") >= len(re.findall(r"[^\x00-\x7f]", text)):
            text = content.decode("cp1252", errors="replace")
    text = re.sub("[\0\ufeff\u200b\x1a]", "", text)  # invisible marks that exports leave behind
    return unicodedata.normalize("NFC", text), guessed
