"""This module gathers the evidence in the tables and lists that lie beside the source."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.text_files import HEADER_WITHIN, decode_text, delimited
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.extras.joining import (
    LIST,
    SPLIT,
    Joined,
    aligned,
    bare_lists,
    listed_splits,
    read_second,
    stacked,
)
from ctbade_tune.vision.data.reading.finding.extras.keys import Link, are_small
from ctbade_tune.vision.data.reading.finding.masks import stem_of
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    Columns,
    one_hot_columns,
    split_column,
)
from ctbade_tune.vision.data.reading.finding.tables.header import table_by_evidence
from ctbade_tune.vision.data.reading.finding.tables.table import (
    Table,
    bytes_of,
    column_key,
    in_runs,
    thinned,
)
from ctbade_tune.vision.data.reading.index import Index
from ctbade_tune.vision.data.reading.names import beside_split
from ctbade_tune.vision.data.reading.stock.evidence import (
    JUDGED_FILES,
    LISTS,
    MOST_COLUMNS,
    ONE_HOT,
    TABLE,
    Evidence,
    Files,
)

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".lst", ".list")
_TABLE_SUFFIXES = (*_TEXT_SUFFIXES, ".xlsx", ".json", ".jsonl")
_MOST_TABLES = 40
_SMALL_FILE, _LARGEST_FILE = 2**20, 256 * 2**20


@dataclass
class OtherTables:
    """`base` is the source's folder. Of a large set's tables, only a part is parsed."""

    index: Index
    files: Files
    base: Path

    def __post_init__(self) -> None:
        self._keys = self.files.keys
        self._share = len(self.files.judged) / len(self._keys.samples)
        self._lengths: dict[Path, int] = {}  # the lines of each table that was read in part

    def evidence(self) -> Iterator[Evidence]:
        tables = dict(self._read_all())
        links = {file: link for file, own in tables.items() if (link := self._keys.link_to(own))}
        unsplit = {file: tables[file] for file in links if split_column(tables[file]) is None}
        lists = listed_splits(unsplit)
        for group in _sets_of_lists(lists):
            found = list(self._columns_of(stacked(group, tables, SPLIT), None))
            if found and not any("|" in value for value in found[-1].values):
                yield from found
                break
        others = bare_lists({file: tables[file] for file in links if file not in lists})
        if others:
            yield from self._columns_of(stacked(others, tables, LIST), None)
        for file in (file for file in links if file not in lists):
            yield from self._columns_of(Joined(file.name, tables[file], files=[file]), links[file])

    def _read_all(self) -> Iterator[tuple[Path, Table]]:
        """Yield the nearest tables that may be about these images, but for our own outputs."""
        files = [
            own for own in self.index.account.beside if own.name.lower().endswith(_TABLE_SUFFIXES)
        ]
        files = [own for own in files if not self._keys.has_name(own.name)]
        runs = {own.parent for own in files if own.name in ("journal.jsonl", "metrics.json")}
        runs -= {self.base, *self.base.parents}
        files = [own for own in files if runs.isdisjoint(own.parents) and "mlruns" not in own.parts]
        for file in sorted(files, key=lambda own: (len(own.parts), own))[:_MOST_TABLES]:
            with suppress(DataError, OSError, ImportError):
                if (table := self._read(file)) and table.rows and table.find("prediction") is None:
                    yield file, table

    def _read(self, file: Path) -> Table | None:
        """Return the table or a part of it, or None if it is not worth parsing."""
        if file.exists() and file.stat().st_size > _LARGEST_FILE:
            return None
        options, content = self.index.options, bytes_of(file)
        finder, is_text = options.finder(self.base), file.name.lower().endswith(_TEXT_SUFFIXES)
        if self._share < 1 and is_text and content.count(b"\n") > JUDGED_FILES:
            lines = decode_text(content, file, options.encoding)[0].split("\n")
            rows = {
                *range(HEADER_WITHIN),
                *in_runs(len(lines), max(int(self._share * len(lines)), 100)),
            }
            # A line with an odd number of quotes is a part of a cell that has line breaks.
            text = "\n".join(lines[row] for row in sorted(rows) if lines[row].count('"') % 2 == 0)
            self._lengths[file] = len(lines)
            return table_by_evidence(delimited(text, file), finder, may_be_spaced=True)
        if (
            len(content) > _SMALL_FILE
            and file.suffix.lower() != ".xlsx"
            and not self._names_any(content)
        ):
            return None
        return read_second(file, options, finder)

    def _names_any(self, content: bytes) -> bool:
        """Return whether the bytes hold the name of one of a few images, or of its patient."""
        _, few = self.files.part(spread(len(self._keys.samples), 60))
        names = [stem_of(path.rpartition("/")[2]) for path in few.paths]
        names += [patient.rpartition("/")[2] for patient in few.patients if patient]
        return b"\0" in content[:100] or any(os.fsencode(name) in content for name in names)

    def _columns_of(self, joined: Joined, link: Link | None) -> Iterator[Evidence]:
        """Yield a table's columns, if it is about these images and does not match by chance."""
        table = joined.table
        if not (link := link or self._keys.link_to(table)):
            return
        rows = self._keys.rows_for(table, link)
        matched = [at for at, own in enumerate(rows) if own]
        whole_length = sum(self._lengths.get(file, 0) for file in joined.files)
        covered = len(matched) / len(rows) * max(whole_length / len(table.rows), 1)
        used = len({row for at in matched for row in rows[at]}) / len(table.rows)
        is_chance = are_small(table.column(link.theirs)[:100]) and not joined.is_listing
        if (covered < 0.9 or used < 0.5) if is_chance else max(covered, used) < 0.5:
            return
        judged = self.files.judged
        if whole_length:  # An image may have no row only because that was not parsed.
            judged = [matched[at] for at in in_runs(len(matched), JUDGED_FILES)]
        keys, understood = self.files.part(judged)
        cells = aligned(joined, [rows[at] for at in judged])
        # Of a set of lists, the one for training could be the source, and leads to the others.
        file = min(joined.files, key=lambda own: "train" not in own.name.lower())
        join = {self._typed(own): _key_of(link, table) for own in joined.files}
        source = file if link.ours is None and file.exists() else None
        shared = Evidence(TABLE, "", "", [], understood, "", join, source)
        for at, name in enumerate(table.header[: -1 if joined.is_listing else MOST_COLUMNS]):
            if at != link.theirs and name:
                subject = f"The column {name!r} of {joined.name}"
                column = keys.added_name(name, joined.files[0].stem)
                yield replace(
                    shared, name=name, subject=subject, cells=cells.column(at), column=column
                )
        if len(table.header) > 3 and (one_hot := one_hot_columns(thinned(table))):
            labels = Columns(0, one_hot, None, None).labels(cells)
            subject = f"The one-hot label of {joined.name}"
            yield replace(shared, name=ONE_HOT, subject=subject, cells=labels, column=file.name)
        if joined.is_listing:
            subject, splits = f"The listing in {joined.name}", cells.column(len(table.header) - 1)
            yield Evidence(LISTS, "split", subject, splits, understood, "", join)

    def _typed(self, file: Path) -> str:
        """Return the shortest name by which `join` finds this file."""
        near = Path(os.path.relpath(file, self.base))
        return str(file) if near.exists() and not near.samefile(file) else near.as_posix()


def _key_of(link: Link, table: Table) -> str:
    """Return a link as the key of `join`, which needs none for a column that names the files."""
    if link.ours is None:
        return ""
    theirs = table.header[link.theirs]
    return theirs if column_key(link.ours) == column_key(theirs) else f"{link.ours}={theirs}"


def _sets_of_lists(lists: dict[Path, str]) -> Iterator[dict[Path, str]]:
    """Yield all the lists, and then those that are named alike, as the lists of one fold are."""
    groups: dict[tuple[Path, str], dict[Path, str]] = defaultdict(dict)
    for file, split in lists.items():
        groups[file.parent, beside_split(file.stem)][file] = split
    if lists:
        yield lists
    if len(groups) > 1:
        yield from sorted(groups.values(), key=len, reverse=True)
