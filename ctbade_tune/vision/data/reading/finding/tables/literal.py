"""This reader takes a CSV file literally: a header, a row a sample, and each path as written.

It guesses nothing. The splits of stored studies depend on it, so what it gives must not change.
"""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from ctbade_tune.core.checks import check_among
from ctbade_tune.errors import DataError
from ctbade_tune.text_files import delimited, read_text
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key, under_header
from ctbade_tune.vision.data.reading.samples import Sample

Where = Mapping[str, str | Sequence[str]]

_USUAL_NAMES = {
    "path": ("path", "filepath", "imagepath", "filename", "file", "image", "imagename"),
    "label": ("label", "class", "finding", "diagnosis", "category", "target"),
    "patient": ("patient", "patientid", "subject", "subjectid"),
    "split": ("split", "subset", "set"),
}
_SPLIT_SPELLINGS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}
_UNKNOWN_PATIENT = {"", "-", "?", "na", "n/a", "#n/a", "nan", "none", "null", "unknown"}


def split_named(name: str) -> str | None:
    """Return the split that this is an exact spelling of, or None."""
    spelled = name.strip().lower()
    return next((split for split, names in _SPLIT_SPELLINGS.items() if spelled in names), None)


def matches(text: str, pattern: str) -> bool:
    """Return whether the text fits the pattern, ignoring case. `*` stands for any text."""
    literal = pattern.casefold().replace("[", "[[]").replace("?", "[?]")
    return fnmatchcase(text.casefold(), literal)


def read_literally(
    path: Path,
    columns: Mapping[str, str] | None = None,
    where: Where | None = None,
    image_root: Path | None = None,
    encoding: str | None = None,
) -> list[Sample]:
    """Return a sample for each row that `where` keeps."""
    named = dict(columns or {})
    for role in named:
        check_among("key of columns", role, _USUAL_NAMES)

    def find(header: list[str], *names: str) -> int | None:
        keys = [column_key(cell) for cell in header]
        return next((keys.index(key) for key in map(column_key, names) if key in keys), None)

    def roles(header: list[str]) -> dict[str, int | None]:
        return {
            role: find(header, named[role]) if role in named else find(header, *usual)
            for role, usual in _USUAL_NAMES.items()
        }

    readings = delimited(read_text(path, encoding)[0], path)
    found = under_header(readings, lambda row: None not in list(roles(row).values())[:2])
    table = found or Table([], [])
    by_role = roles(table.header)
    filters = {name: find(table.header, name) for name in where or {}}
    absent = [named.get(role, role) for role in ("path", "label", *named) if by_role[role] is None]
    if absent := absent + [name for name, index in filters.items() if index is None]:
        raise DataError(f"{path} has no column {absent[0]!r}; name yours with columns=")

    base = path.parent
    roots = [image_root] if image_root else [base, base / "images"]
    samples = []
    for line, cells in table.rows:
        row = dict(enumerate(cells))
        if not all(
            _kept(row.get(filters[column] or 0, ""), allowed)
            for column, allowed in (where or {}).items()
        ):
            continue
        name, label, patient, split = (
            row.get(-1 if index is None else index, "") for index in by_role.values()
        )
        if not name:
            raise DataError(f"{path}, line {line}: the path is empty; fill it in or remove the row")
        if split and not split_named(split):
            raise DataError(f"{path}, line {line}: split {split!r} is not train, val or test")
        patient = "" if patient.casefold() in _UNKNOWN_PATIENT else " ".join(patient.split())
        label = " ".join(label.split())
        samples.append(Sample(_locate(name, roots), label, patient, split_named(split) or ""))
    if not samples:
        raise DataError(f"{path} has no rows" + (f" that match where={where!r}" if where else ""))
    return samples


def _kept(cell: str, allowed: str | Sequence[str]) -> bool:
    """Return whether a cell matches one of the patterns that `where` allows for its column."""
    patterns = allowed if isinstance(allowed, list | tuple | set) else [allowed]
    return any(matches(cell, str(pattern)) for pattern in patterns)


def _locate(name: str, roots: list[Path]) -> Path:
    """Return the first place where the file exists, or else the place to report as missing."""
    forward = name.replace("\\", "/")
    spellings = dict.fromkeys([forward, unicodedata.normalize("NFD", forward), name])
    places = [root / spelling for root in roots for spelling in spellings]
    return next(filter(os.path.isfile, places), places[0])
