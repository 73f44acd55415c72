"""`audit --manifest` writes what was understood as a label file that reads back as the same set."""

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

_LOOKS_LIKE_A_FORMULA = re.compile(r"(?!-?[\d.]+$)'*[=+\-@\s]")


def write_manifest(
    data: ImageSet, source: Path, path: Path, read: Callable[[Path], ImageSet]
) -> None:
    """Write the set as a CSV file of paths, labels, patients and splits.

    If `read` would then guess its way to a different set, the file gets the fifth column
    `keep_with`, which makes the reader take it exactly as it stands.
    """
    path = path.expanduser().absolute()
    if path.exists() and (path.samefile(source) or not _is_a_manifest(path)):
        raise DataError(f"{path} exists, and is your data or another file; name a new one")
    write_text(path, _csv_text(data, source, path.parent, settled=False))
    with suppress(DataError):
        if _facts(read(path)) == _facts(data):
            return
    write_text(path, _csv_text(data, source, path.parent, settled=True))


def _is_a_manifest(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(100).startswith(",".join(COLUMNS).encode())
    return False


def _facts(data: ImageSet) -> object:
    """Return everything that must be equal for a manifest to have read back as the same set."""
    lists = data.paths, data.patients, data.splits, data.ties
    return data.classes, data.labels.tolist(), *lists


def _csv_text(data: ImageSet, source: Path, folder: Path, settled: bool) -> str:
    """Return the manifest as CSV text, with the paths relative to `folder` where they lie in it."""
    rows = {}
    labels, ties = data.labelling.texts(data.labels), data.ties or [""] * len(data)
    for index, name in enumerate(data.paths):
        file = source / name  # an array's name is only its number; a file's is a whole path
        name = (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
        cells = [name, labels[index], data.patients[index], data.splits[index]]
        # The slices of a volume share this key, so that it has one row.
        rows[name, data.splits[index]] = [*cells, ties[index]] if settled else cells
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, TIE] if settled else COLUMNS)
    for cells in rows.values():
        writer.writerow(f"'{cell}" if _LOOKS_LIKE_A_FORMULA.match(cell) else cell for cell in cells)
    return text.getvalue()
