"""This module finds each row's files, and refuses the table if other files could be meant."""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.cures import Cure, Refusal
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    Columns,
)
from ctbade_tune.vision.data.reading.finding.tables.cures import (
    files_not_found,
)
from ctbade_tune.vision.data.reading.finding.tables.locating import (
    Finder,
    SeveralFiles,
)
from ctbade_tune.vision.data.reading.finding.tables.narrowing import narrowed
from ctbade_tune.vision.data.reading.finding.tables.table import (
    Table,
)
from ctbade_tune.vision.data.reading.samples import listing, tail


def files_of_rows(
    table: Table, columns: Columns, splits: list[str], finder: Finder
) -> tuple[list[list[Path]], int | None]:
    """Return each row's files, and the second column if it took two to identify them."""
    cells, name = table.column(columns.path), table.header[columns.path]
    for (line, _), cell in zip(table.rows, cells, strict=True):
        if not cell:
            raise DataError(f"line {line}: the path is empty; fill it in or remove the row")
    try:
        files, refusal = finder.locate(cells, splits, table.rows), None
    except SeveralFiles as error:
        lookup, refusal = finder.lookup_for(cells)[0], error
        files = [finder.files_of(lookup(cell)) for cell in cells]
    picked, pickers = narrowed(files, table, {columns.path, *columns.label}, finder)
    if len(pickers) == 1 and not (refusal and any(len(found) > 1 for found in picked)):
        rows = zip(picked, cells, table.column(pickers[0]), strict=True)
        return [own or [finder.root / cell / second] for own, cell, second in rows], pickers[0]
    if refusal:
        roots = [Cure({"image_root": str(own)}) for own in _distinct_roots(refusal.places)]
        advice = files_not_found(str(refusal), table, finder, *roots).advice
        raise Refusal(replace(advice, is_choice=True, details=listing([*map(str, refusal.places)])))
    if not any(os.path.exists(found[0]) for found in files):
        problem = (
            f"names images that are all missing: in line {table.rows[0][0]}, the column {name!r} "
            f"gives {files[0][0]}."
        )
        raise files_not_found(problem, table, finder)
    _refuse_shared_folders(files, table, columns, pickers, finder)
    _refuse_shifted_numbers(files, cells, name, finder)
    return files, None


def files_of_dropped_rows(table: Table, column: int, finder: Finder) -> set[Path]:
    """Return the files that the rows dropped by `where` name. Missing ones are passed over."""
    lookup, _ = finder.lookup_for(table.column(column))
    cells = set(replace(table, rows=table.dropped).column(column)) - {""}
    return set(finder.files_of([place for cell in cells for place in lookup(cell)]))


def _distinct_roots(places: list[Path]) -> list[Path]:
    """Return, for each of the first few places, the outermost folder that holds no other."""
    depth = len(Path(os.path.commonpath(places)).parts) + 1
    return list(dict.fromkeys(Path(*place.parent.parts[:depth]) for place in places[:4]))


def _refuse_shared_folders(
    files: list[list[Path]], table: Table, columns: Columns, pickers: list[int], finder: Finder
) -> None:
    """Refuse rows that name the same folder with different labels, if they seem to mean one file.

    They do if a folder has as many rows as files, or if other columns could pick the file.
    """
    rows = defaultdict(list)
    for found, (line, _), label in zip(files, table.rows, columns.labels(table), strict=True):
        rows[tuple(found)].append((line, label))
    shared = {found: own for found, own in rows.items() if len(found) > 1 and len(own) > 1}
    one_each = 2 * sum(len(own) == len(found) for found, own in shared.items()) > len(rows)
    for group, own in shared.items() if one_each or pickers else ():
        if other := next((line for line, label in own if label != own[0][1]), None):
            problem = (
                f"line {other}: like line {own[0][0]}, it names the {len(group)} files of "
                f"{tail(group[0].parent)}, but gives another label."
            )
            raise files_not_found(problem, table, finder)


def _refuse_shifted_numbers(
    files: list[list[Path]], cells: list[str], name: str, finder: Finder
) -> None:
    """Refuse row numbers that are off by one from the files' numbers.

    Rows that count from 0 beside files that count from 1 would find all files but one, and each the
    wrong one.
    """
    missing = (
        {cell for cell, found in zip(cells, files, strict=True) if not os.path.exists(found[0])}
        if cells[0].isdecimal()
        else set()
    )
    if len(missing) != 1 or not all(map(str.isdecimal, cells)):
        return
    numbers, lookup = sorted(set(map(int, cells))), finder.lookup_for(cells)[0]
    step = {numbers[0]: 1, numbers[-1]: -1}.get(int(min(missing)))
    if step and all(lookup(str(number + step)) for number in numbers):
        raise DataError(
            f"numbers its rows from {numbers[0]} in the column {name!r}, and the files count from "
            f"{numbers[0] + step}, so row {numbers[1]} may be file {numbers[1]} or file "
            f"{numbers[1] + step}; add a column of the files' names"
        )
