"""This module gathers the evidence: columns, folder levels, other tables, lists and sidecars."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.call import Call
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.extras.joining import (
    SIDECARS,
    Joined,
    aligned,
    listed_splits,
    read_second,
    read_sidecars,
    stacked,
)
from ctbade_tune.vision.data.reading.finding.extras.keys import Keys, Link, are_small
from ctbade_tune.vision.data.reading.finding.masks import stem_of
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    Columns,
    one_hot_columns,
    split_column,
)
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key, in_runs
from ctbade_tune.vision.data.reading.finding.tables.templates import each_named, fields_of
from ctbade_tune.vision.data.reading.index import Index
from ctbade_tune.vision.data.reading.names import beside_split
from ctbade_tune.vision.data.reading.stock.evidence import (
    COLUMN,
    LEVEL,
    LISTS,
    SIDECAR,
    TABLE,
    Evidence,
    Understood,
)

ONE_HOT = "one-hot label"  # the name of the evidence that a table's one-hot columns give

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".lst", ".list", ".xlsx", ".json", ".jsonl")
_MOST_TABLES, _MOST_COLUMNS, _MOST_SIDECARS = 40, 300, 300
_SMALL_FILE, _LARGEST_FILE = 2**20, 256 * 2**20
_DICOM_NAMES = {
    "00100020": "PatientID", "00080060": "Modality", "00280004": "PhotometricInterpretation",
    "00280101": "BitsStored",
}  # fmt: skip


@dataclass
class Gatherer:
    """`keys` and `understood` have one entry for each file that was read."""

    call: Call
    index: Index
    keys: Keys
    understood: Understood

    def evidence(self) -> Iterator[Evidence]:
        yield from self._columns()
        if self.keys.samples[0].array is None and self.keys.samples[0].content is None:
            yield from self._levels()
            yield from self._tables()
            yield from self._sidecars()

    def _columns(self) -> Iterator[Evidence]:
        named = [name for _, name in each_named(self.index.options.columns)]
        fields = [field for name in named for field in fields_of(name)]
        used = {column_key(name) for name in (*self.index.account.used_columns, *named)}
        used -= set(map(column_key, fields))  # A part of the path may hold the patient too.
        for name in self.keys.header[:_MOST_COLUMNS]:
            if name and column_key(name) not in used:
                subject, cells = f"The column {name!r}", self.keys.column(name)
                yield Evidence(COLUMN, _plain_name(name), subject, cells, self.understood, name)

    def _levels(self) -> Iterator[Evidence]:
        if self.index.root is None or os.path.isabs(self.keys.paths[0]):
            return
        for depth in range(self.keys.depth):
            pattern = f"^{'[^/]+/' * depth}([^/]+)/"
            subject = f"Level {depth + 1} of the folders"
            yield Evidence(LEVEL, "", subject, self.keys.level(depth), self.understood, pattern)

    @cached_property
    def _stems(self) -> set[str]:
        return {stem_of(path.rpartition("/")[2]) for path in self.keys.paths}

    @cached_property
    def _beside(self) -> list[Path]:
        return [
            own for own in self.index.account.beside if own.name.lower().endswith(_TABLE_SUFFIXES)
        ]

    def _sidecars(self) -> Iterator[Evidence]:
        if SIDECARS in self.call.join or not any(
            own.suffix == ".json" and own.stem in self._stems for own in self._beside
        ):
            return
        rows = in_runs(len(self.keys.samples), _MOST_SIDECARS)
        with suppress(DataError, OSError):
            table, _ = read_sidecars([self.keys.samples[row] for row in rows])
            understood = self.understood.at(rows)
            for index, key in enumerate(table.header[: _MOST_COLUMNS * 3]):
                name = _plain_name(key)
                subject, column = (
                    f"The key {name!r} of the images' JSON files",
                    self._added_name(key, "sidecar"),
                )
                yield Evidence(
                    SIDECAR, name, subject, table.column(index), understood, column, {SIDECARS: ""}
                )

    def _added_name(self, name: str, stem: str) -> str:
        is_taken = column_key(name) in map(column_key, self.keys.header)
        return f"{stem}.{name}" if is_taken else name

    def _tables(self) -> Iterator[Evidence]:
        tables = dict(self._read_tables())
        links = {file: link for file, own in tables.items() if (link := self.keys.link_to(own))}
        unsplit = {file: tables[file] for file in links if split_column(tables[file]) is None}
        lists = listed_splits(unsplit)
        for group in _sets_of_lists(lists):
            found = list(self._of_table(stacked(group, tables), None))
            if found and not any("|" in value for value in found[-1].values):
                yield from found
                break
        for file in (file for file in links if file not in lists):
            yield from self._of_table(Joined(file.name, tables[file], files=[file]), links[file])

    def _read_tables(self) -> Iterator[tuple[Path, Table]]:
        """Yield the nearest tables that may be about these images, but for our own outputs."""
        options = self.index.options
        files = [own for own in self._beside if stem_of(own.name) not in self._stems]
        runs = {own.parent for own in files if own.name in ("journal.jsonl", "metrics.json")}
        files = [own for own in files if runs.isdisjoint(own.parents) and "mlruns" not in own.parts]
        for file in sorted(files, key=lambda own: (len(own.parts), own))[:_MOST_TABLES]:
            with suppress(DataError, OSError, ImportError):
                if self._may_name_images(file):
                    table = read_second(file, options, options.finder(self._base))
                    if table.rows and table.find("prediction") is None:
                        yield file, table

    def _may_name_images(self, file: Path) -> bool:
        """Return whether a file is worth parsing. A large one must hold some image's name or id."""
        size = file.stat().st_size if file.exists() else 0
        if size <= _SMALL_FILE or size > _LARGEST_FILE or file.suffix.lower() == ".xlsx":
            return size <= _LARGEST_FILE
        rows, content = spread(len(self.keys.paths), 60), file.read_bytes()
        names = [stem_of(self.keys.paths[row].rpartition("/")[2]) for row in rows]
        names += [self.understood.patients[row].rpartition("/")[2] for row in rows]
        return b"\0" in content[:100] or any(os.fsencode(own) in content for own in names if own)

    @property
    def _base(self) -> Path:
        source: Path = self.call.source if isinstance(self.call.source, Path) else Path.cwd()
        return source if source.is_dir() else source.parent

    def _typed(self, file: Path) -> str:
        """Return the shortest name by which `join` finds this file."""
        near = Path(os.path.relpath(file, self._base))
        return str(file) if near.exists() and not near.samefile(file) else near.as_posix()

    def _of_table(self, joined: Joined, link: Link | None) -> Iterator[Evidence]:
        """Yield a table's columns, if it is about these images and does not match by chance."""
        table = joined.table
        if not (link := link or self.keys.link_to(table)):
            return
        rows = self.keys.rows_for(table, link)
        covered = sum(map(bool, rows)) / len(rows)
        used = len({row for own in rows for row in own}) / len(table.rows)
        is_chance = are_small(table.column(link.theirs)[:100]) and not joined.is_listing
        if (min(covered, used) if is_chance else max(covered, used)) < 0.5:
            return
        whole, theirs = aligned(joined, rows), table.header[link.theirs]
        key = (
            ""
            if link.ours is None
            else theirs
            if column_key(link.ours) == column_key(theirs)
            else f"{link.ours}={theirs}"
        )
        join = {self._typed(file): key for file in joined.files}
        # Of a set of lists, the one for training is the source, and leads to the others.
        file = min(joined.files, key=lambda own: "train" not in own.name.lower())
        source = file if link.ours is None and file.exists() else None
        for index, name in enumerate(table.header[:_MOST_COLUMNS]):
            if joined.is_listing and index == len(table.header) - 1:
                break
            if index != link.theirs and name:
                subject, column = (
                    f"The column {name!r} of {joined.name}",
                    self._added_name(name, joined.files[0].stem),
                )
                yield Evidence(
                    TABLE, name, subject, whole.column(index), self.understood, column, join, source
                )
        if one_hot := one_hot_columns(table) if len(table.header) > 3 else []:
            cells = Columns(0, one_hot, None, None).labels(whole)
            subject = f"The one-hot label of {joined.name}"
            yield Evidence(TABLE, ONE_HOT, subject, cells, self.understood, file.name, join, source)
        if joined.is_listing:
            subject, cells = f"The listing in {joined.name}", whole.column(len(table.header) - 1)
            yield Evidence(LISTS, "split", subject, cells, self.understood, "", join)


def _plain_name(key: str) -> str:
    """Return a column's name, with the attribute's name for a tag's number in DICOM's JSON."""
    tag, _, rest = key.partition(".")
    return _DICOM_NAMES.get(tag, key) if rest == "Value" else key


def _sets_of_lists(lists: dict[Path, str]) -> Iterator[dict[Path, str]]:
    """Yield all the lists, and then those that are named alike, as the lists of one fold are."""
    groups: dict[tuple[Path, str], dict[Path, str]] = defaultdict(dict)
    for file, split in lists.items():
        groups[file.parent, beside_split(file.stem)][file] = split
    if lists:
        yield lists
    if len(groups) > 1:
        yield from sorted(groups.values(), key=len, reverse=True)
