"""A manifest that `audit` wrote with the column `keep_with` is taken exactly as it stands."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import about
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.rows import given_splits, rows_where
from ctbade_tune.vision.data.reading.finding.tables.table import Table, readings_of
from ctbade_tune.vision.data.reading.samples import Row, Sample

COLUMNS, TIE = ["path", "label", "patient", "split"], "keep_with"

# The writer puts an apostrophe before text that a spreadsheet would run as a formula.
_GUARDED = re.compile(r"'(?='*[=+\-@\s])")


def is_settled(path: Path) -> bool:
    """Return whether the file's header is that of a manifest with the column `keep_with`."""
    with path.open("rb") as file:
        head = file.read(200).replace(b"\0", b"")
    return re.findall(rb"[a-z_]+", head)[:5] == [name.encode() for name in (*COLUMNS, TIE)]


def read_settled(
    path: Path,
    options: TableOptions,
    members_of: Callable[[Path], dict[Path, list[Sample]]],
    account: Account,
) -> list[Sample]:
    """Return the manifest's samples, with nothing guessed.

    `members_of` opens a zip, an npz or a parquet file that a path leads into.
    """
    readings = readings_of(path, options.encoding)[0]
    (_, header), *rows = next(
        reading for reading in readings if reading and len(reading[0][1]) > len(COLUMNS)
    )
    try:
        table = rows_where(Table(header, rows), options.where, account)
        splits = given_splits(table, COLUMNS.index("split"), options.as_split, account)
    except DataError as error:
        raise about(path, error) from None
    names, labels, patients, _, ties = (map(_unguarded, table.column(index)) for index in range(5))
    members, samples = cache(members_of), []
    for (line, cells), name, label, patient, split, tie in zip(
        table.rows, names, labels, patients, splits, ties, strict=True
    ):
        file = (options.image_root or path.parent) / name
        holder = None if file.exists() else next(filter(Path.is_file, file.parents), None)
        for sample in members(holder).get(file, [Sample(file)]) if holder else [Sample(file)]:
            facts = {"label": label, "patient": patient, "split": split, "tie": tie, "line": line}
            samples.append(replace(sample, **facts, asked_for=True, row=Row(header, cells)))
    account.paths_from, account.classes_from, account.patients_from, account.splits_from = (
        f"the column {name!r}" for name in COLUMNS
    )
    account.explained.add(path)
    return samples


def _unguarded(cell: str) -> str:
    """Return the cell without the apostrophe that kept a spreadsheet from running it."""
    return cell[1:] if _GUARDED.match(cell) else cell
