"""These functions keep the rows that `where` asks for, and give each row its split."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from operator import not_

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import Advice, Cure, Refusal, column_cure
from ctbade_tune.vision.data.reading.finding.labels import matches
from ctbade_tune.vision.data.reading.finding.tables.columns import flagged_splits
from ctbade_tune.vision.data.reading.finding.tables.cures import no_column
from ctbade_tune.vision.data.reading.finding.tables.options import Where
from ctbade_tune.vision.data.reading.finding.tables.table import Table
from ctbade_tune.vision.data.reading.names import split_meanings, splits_of
from ctbade_tune.vision.data.reading.samples import some


def rows_where(table: Table, where: Where, account: Account) -> Table:
    """Return the table with only the rows that match `where`, and record how many were dropped."""
    is_kept = [True] * len(table.rows)
    for name, allowed in where.items():
        if (index := table.find(name)) is None:
            raise DataError(f"{no_column(table, name)} Name one of them in {option_name('where')}")
        patterns = allowed if isinstance(allowed, list | tuple | set) else [allowed]
        cells = table.column(index)
        wanted = {
            cell for cell in set(cells) if any(matches(cell, str(pattern)) for pattern in patterns)
        }
        is_kept = [so_far and cell in wanted for so_far, cell in zip(is_kept, cells, strict=True)]
    if not any(is_kept):
        raise DataError("has no rows" + (f" that match {option(where=where)}" if where else ""))
    if dropped := list(compress(table.rows, map(not_, is_kept))):
        account.harmless.append(f"{len(dropped)} rows that {option_name('where')} does not keep")
    return replace(table, rows=list(compress(table.rows, is_kept)), dropped=dropped)


def given_splits(
    table: Table, column: int | None, as_split: Mapping[str, str], account: Account
) -> list[str]:
    """Return each row's split, or "" where it has none. A cell that names no split is refused."""
    if column is None:
        return [""] * len(table.rows)
    cells = table.column(column)
    account.has_split_column = any(cells)
    if not as_split and (flagged := flagged_splits(table, column)):
        return flagged
    said, splits = _said_splits(set(cells), as_split), splits_of(set(cells)) | {"": ""}
    if "train" not in (splits | said).values():  # Then only the plain names are evidence enough.
        splits = {
            name: split for name, split in splits.items() if name.lower().startswith((split, "dev"))
        }
    splits |= said
    for (line, _), cell in zip(table.rows, cells, strict=True):
        if cell not in splits:
            raise _unknown_split(line, cell, table.header[column], Counter(cells), splits)
    return [splits[cell] for cell in cells]


def _said_splits(values: set[str], as_split: Mapping[str, str]) -> dict[str, str]:
    """Return the split that the first fitting pattern of `as_split` gives each value."""
    said: dict[str, str] = {}
    for pattern, split in as_split.items():
        if not (fitting := [value for value in values if matches(value, str(pattern))]):
            raise DataError(
                f"has no split {pattern!r}; give {option_name('as_split')} one of "
                + some(values, 12)
            )
        said = dict.fromkeys(fitting, split) | said
    return said


def _unknown_split(
    line: int, cell: str, column: str, counts: Counter[str], known: Mapping[str, str]
) -> Refusal:
    cures = []
    if meanings := split_meanings(column, counts):
        cures.append(Cure({"as_split": meanings}, "if that is what the values mean"))
    if named := sorted(counts.keys() & known.keys()):
        cures.append(Cure({"where": {column: named}}, "without the other rows"))
    cures.append(column_cure("split", "", "with splits drawn anew"))
    otherwise = f"Say what the values mean with {option_name('as_split')}."
    problem = f"line {line}: split {cell!r} is not train, val or test."
    return Refusal(Advice(problem, cures, otherwise, is_choice=True))
