"""`audit --manifest`: what was understood, as a label file that reads back as the same set."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.files import write_text
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.finding.tables.settled import COLUMNS, TIE

_RUNS_IN_A_SPREADSHEET = re.compile(r"(?!-?[\d.]+$)'*[=+\-@\s]")


def write_manifest(
    data: ImageSet, source: Path, path: Path, read: Callable[[Path], ImageSet]
) -> None:
    """It has four columns, unless `read` would then guess at something that `data` has settled."""
    path = path.expanduser().absolute()
    if path.exists() and (path.samefile(source) or not _is_a_manifest(path)):
        raise DataError(f"{path} exists, and is your data or another file; name a new one")
    write_text(path, _text(data, source, path.parent, settled=False))
    with suppress(DataError):
        if _facts(read(path)) == _facts(data):
            return
    write_text(path, _text(data, source, path.parent, settled=True))


def _is_a_manifest(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(100).startswith(",".join(COLUMNS).encode())
    return False


def _facts(data: ImageSet) -> object:
    lists = data.paths, data.patients, data.splits, data.ties
    return data.classes, data.labels.tolist(), *lists


def _text(data: ImageSet, source: Path, folder: Path, settled: bool) -> str:
    rows = {}
    ties = data.ties or [""] * len(data)
    for at, name in enumerate(data.paths):
        file = source / name  # an array has only its number, and the others a whole path
        name = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
        cells = [name, data.classes[data.labels[at]], data.patients[at], data.splits[at]]
        rows[name, data.splits[at]] = cells + [ties[at]] * settled  # a volume has one row
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS + [TIE] * settled)
    for cells in rows.values():
        writer.writerow("'" * bool(_RUNS_IN_A_SPREADSHEET.match(cell)) + cell for cell in cells)
    return text.getvalue()
