"""This module reads the tables that `join` names, and gives each sample its cells in them."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.text_files import decode_text
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.reading.finding.extras.keys import Keys, Link
from ctbade_tune.vision.data.reading.finding.masks import stem_of
from ctbade_tune.vision.data.reading.finding.tables.columns import split_column
from ctbade_tune.vision.data.reading.finding.tables.cures import no_column
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.manifest import any_table
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.records import cell_text, parse_json, rows_of
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.names import beside_split, split_in, splits_of
from ctbade_tune.vision.data.reading.samples import Sample, some

SIDECARS = "{stem}.json"  # In `join`, this stands for the JSON file of each image.
SPLIT, LIST = "split", "list"  # These columns say which of several lists names an image.


class Joined(NamedTuple):
    """This is one table to join, or several lists that are stacked, and its key as it was typed."""

    name: str
    table: Table
    key: str = ""
    files: Sequence[Path] = ()
    is_listing: bool = False  # Its last column has the split that each file's name gives.


def tables_to_join(join: Mapping[str, str], base: Path, options: TableOptions) -> list[Joined]:
    """Return the tables of `join`, but for the sidecars. Lists of one kind are stacked."""
    files = {
        file: key for name, key in join.items() if name != SIDECARS for file in _files(name, base)
    }
    finder = options.finder(base)
    tables = {file: read_second(file, options, finder) for file in files}
    if empty := [file for file, table in tables.items() if not table.rows]:
        raise DataError(f"{empty[0]} has no rows; fill it in, or do not join it")
    lists = listed_splits({file: own for file, own in tables.items() if split_column(own) is None})
    others = bare_lists({file: own for file, own in tables.items() if file not in lists})
    joined = [
        Joined(file.name, tables[file], files[file], [file])
        for file in files
        if file not in lists | others
    ]
    for names, column in (lists, SPLIT), (others, LIST):
        joined += [stacked(names, tables, column)._replace(key=files[min(names)])] if names else []
    return joined


def bare_lists(tables: Mapping[Path, Table]) -> dict[Path, str]:
    """Return the name of each table that is only a list of names, if there are several."""
    names = {file: file.stem for file, table in tables.items() if len(table.header) == 1}
    return names if len(names) > 1 else {}


def _files(name: str, base: Path) -> list[Path]:
    """Return the files of a name or a glob, in the working folder or else in the source's."""
    for folder in Path.cwd(), base:
        path = folder / os.path.expanduser(name)
        if path.is_file() or (not path.exists() and any(map(Path.is_file, path.parents))):
            return [path]  # It may lie in a zip.
        found = sorted(glob.glob(os.path.expanduser(name), root_dir=folder, recursive=True))
        if files := [folder / own for own in found if (folder / own).is_file()]:
            return files
    raise DataError(
        f"there is no file {name!r}, here or in {base}; give {option_name('join')} a table's path"
    )


def read_second(path: Path, options: TableOptions, finder: Finder) -> Table:
    """Return a table that lies beside the source. A list of single names has no header."""

    def read() -> Table:
        table = any_table(path, options, finder)
        if len(table.header) == 1 and table.has_header and any(map(str.isdigit, table.header[0])):
            return Table(["1"], [(1, table.header), *table.rows], has_header=False)
        return table

    return options.shelf.keep(("second", path), read)


def listed_splits(tables: Mapping[Path, Table]) -> dict[Path, str]:
    """Return the split of each file that is named for one, or that lies in a split's folder."""
    names = {file: file.stem if split_in(file.stem)[0] else file.parent.name for file in tables}
    splits = splits_of(set(names.values()))
    return {
        file: splits[name]
        for file, name in names.items()
        if name in splits and (name == file.stem or not beside_split(name))
    }


def stacked(names: Mapping[Path, str], tables: Mapping[Path, Table], column: str) -> Joined:
    """Return the lists as one table, whose last `column` has the name of each row's list."""
    header = list(dict.fromkeys(name for file in names for name in tables[file].header))
    rows = []
    for file, name in names.items():
        table = tables[file]
        columns = [
            table.column(table.header.index(own) if own in table.header else None) for own in header
        ]
        rows += [
            (line, [*cells, name]) for (line, _), *cells in zip(table.rows, *columns, strict=True)
        ]
    table = Table([*header, column], rows, all(tables[file].has_header for file in names))
    return Joined(some(file.name for file in names), table, "", list(names), column == SPLIT)


def sidecar_of(sample: Sample) -> Path:
    return sample.path.with_name(f"{stem_of(sample.path.name)}.json")


def read_sidecars(samples: Sequence[Sample]) -> tuple[Table, list[Path]]:
    """Return a table with each sample's sidecar, or a blank row, and the sidecars' paths."""
    records, files = list[dict[str, object]](), []
    for sample in samples:
        try:
            content = sample.read_beside((path := sidecar_of(sample)).name)
        except DataError:
            records.append({})
            continue
        if not isinstance(record := parse_json(decode_text(content, path, None)[0], path), dict):
            raise DataError(f"{path} is no JSON object; mend or remove it")
        records.append(record)
        files.append(path)
    header, *rows = rows_of(records)
    return Table(header, [(0, list(map(cell_text, row))) for row in rows]), files


def link_of(joined: Joined, keys: Keys) -> Link:
    """Return the link that the table's key states, or else the one that its cells show."""
    table = joined.table
    if not joined.key:
        if link := keys.link_to(table):
            return link
        raise DataError(
            f"no column of {joined.name} names the images or shares its values with the source; "
            f"its first row is {table.rows[0][1]!r:.200}. Write its ids as the source does, or "
            f"give the key, as in {option(join={joined.files[0].name: 'OURS=THEIRS'})}"
        )
    ours, _, theirs = (
        (joined.key, "", "") if table.find(joined.key) is not None else joined.key.partition("=")
    )
    if (index := table.find(theirs or ours)) is None:
        raise DataError(f"{joined.name} {no_column(table, theirs or ours)} Join on one of them")
    own = next((name for name in keys.header if column_key(name) == column_key(ours)), None)
    if own is None and theirs:
        raise DataError(f"the source {no_column(Table(keys.header, []), ours)} Join on one of them")
    return Link(index, own)


def aligned(joined: Joined, rows: list[list[int]]) -> Table:
    """Return the table with a row for each sample. Cells on which its rows differ are listed."""
    table, blank = joined.table, [""] * len(joined.table.header)
    found = []
    for own in rows:
        if len(own) < 2:
            found.append(table.rows[own[0]] if own else (0, blank))
            continue
        several = replace(table, rows=[table.rows[row] for row in own])
        values = [set(several.column(index)) - {""} for index in range(len(blank))]
        if joined.is_listing and values[-1] == {"train", "val"}:  # `trainval` lists both.
            values[-1] = {"val"}
        found.append((several.rows[0][0], ["|".join(sorted(cells)) for cells in values]))
    return replace(table, rows=found)
