"""This module matches the rows of a second table to the samples, by file or by a shared column."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.masks import stem_of
from ctbade_tune.vision.data.reading.finding.tables.locating import has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.names import split_in, words
from ctbade_tune.vision.data.reading.samples import Sample

_PROBED = 200  # cells
# A cell may hold the last parts of a path, those parts joined by underscores, a folder, or the
# start of a file's name.
_ENDING, _JOINED, _FOLDER, _START = "ending", "joined", "folder", "start"
_FEWEST_GROUPS = 4  # A column that names fewer folders or keys holds classes or the like.
_MEASURED = re.compile(
    r"-?\d*[.,]\d+|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*|(19|20)\d{6}|\d+ ?[a-zA-Z%]{1,5}"
)
_ID_WORDS = {
    "id", "uid", "index", "idx", "no", "number", "code", "key", "name", "image", "img", "file",
    "patient", "subject", "participant", "case", "study", "series", "exam", "scan", "accession",
    "visit", "session", "pid", "mrn", "lesion", "sample",
}  # fmt: skip


class Link(NamedTuple):
    """A link says which column of a second table names what in the source."""

    theirs: int
    ours: str | None  # It is None for the files, their folders, or the starts of their names.


def _plain(text: str) -> str:
    return number_form(text).casefold()


def _path_key(text: str) -> str:
    return _plain(stem_of(text) if has_image_suffix(text) else text)


def without_ending(cells: list[str]) -> list[str]:
    """Return the cells without a last word that all share, such as `_study` in `0a1b_study`."""
    first = next(filter(None, cells), "")
    start, mark, word = first.rpartition("_")
    if start and word.isalpha() and all(cell.endswith(mark + word) for cell in cells if cell):
        return [cell.removesuffix(mark + word) for cell in cells]
    return cells


class Keys:
    """This holds all that the samples can be named by. Each index is built when first needed."""

    def __init__(self, samples: Sequence[Sample], root: Path | None) -> None:
        self.samples, self.root = samples, root
        self._columns: dict[str, list[str]] = {}
        self._values: dict[str, list[str]] = {}
        self._namings: dict[tuple[str, int], tuple[list[str], set[str]]] = {}

    @cached_property
    def paths(self) -> list[str]:
        """These are the samples' paths below the root, with forward slashes."""
        root = f"{self.root}{os.sep}" if self.root else ""
        return [str(own.path).removeprefix(root).replace(os.sep, "/") for own in self.samples]

    @cached_property
    def parents(self) -> list[str]:
        return [path.rpartition("/")[0] for path in self.paths]

    @cached_property
    def header(self) -> list[str]:
        """These are the names of the columns that the samples' own rows have."""
        headers = {id(own.row.header): own.row.header for own in self.samples if own.row}
        return list(dict.fromkeys(name for header in headers.values() for name in header))

    def added_name(self, name: str, table: str) -> str:
        """Return the name of a joined column, which has its table's first if it is taken."""
        return f"{table}.{name}" if column_key(name) in map(column_key, self.header) else name

    def column(self, name: str) -> list[str]:
        """Return each sample's cell in one of its own columns."""
        if name not in self._columns:
            cells, header, at = [], None, -1
            for sample in self.samples:
                if (row := sample.row) and row[0] is not header:
                    at = (header := row[0]).index(name) if name in row[0] else -1
                cells.append(row[1][at] if row and 0 <= at < len(row[1]) else "")
            self._columns[name] = cells
        return self._columns[name]

    def _naming(self, kind: str, count: int) -> tuple[list[str], set[str]]:
        """Return each sample's name of one kind, as a list and as a set."""
        if (kind, count) in self._namings:
            return self._namings[kind, count]
        if (kind, count) == (_ENDING, 1):
            names = [_path_key(own.path.name) for own in self.samples]
        elif kind == _ENDING:
            names = [_path_key("/".join(path.rsplit("/", count)[-count:])) for path in self.paths]
        elif kind == _JOINED:
            names = [name.replace("/", "_") for name in self._naming(_ENDING, count)[0]]
        elif kind == _FOLDER:
            names = _plain_all(self.level(count))
        else:
            stems = self._naming(_ENDING, 1)[0]
            names = _plain_all(["_".join(stem.split("_")[:count]) for stem in stems])
        return self._namings.setdefault((kind, count), (names, set(names)))

    def has_name(self, file: str) -> bool:
        """Return whether some sample's file has this name, but for the extension."""
        return _plain(stem_of(file)) in self._naming(_ENDING, 1)[1]

    def level(self, depth: int) -> list[str]:
        """Return each sample's folder at that depth below the root, or "" if it has none."""
        names = {own: [*own.split("/")[depth:], ""][0] for own in set(self.parents)}
        return [names[parent] for parent in self.parents]

    @cached_property
    def depth(self) -> int:
        """The deepest file lies within this many folders."""
        return max(parent.count("/") + bool(parent) for parent in set(self.parents))

    def _ways(self, cells: list[str]) -> Iterator[tuple[str, int]]:
        """Yield the kinds of names that these cells may be, the simplest first."""
        parts = min(cell.replace("\\", "/").strip("./").count("/") for cell in cells) + 1
        yield _ENDING, 1
        yield from ((_ENDING, count) for count in range(2, min(parts, self.depth + 1) + 1))
        pieces = cells[0].count("_") + 1
        if has_image_suffix(cells[0]):
            yield from ((_JOINED, count) for count in range(2, min(pieces, self.depth + 1) + 1))
        else:
            yield from ((_FOLDER, depth) for depth in reversed(range(self.depth)))
            yield _START, pieces

    def _by_path(self, probe: list[str]) -> tuple[str, int] | None:
        """Return the kind of name that most of these cells are, or None if they name nothing."""
        best, most = None, 1
        if (theirs := _splits_in(probe)) and (ours := self._splits) and theirs.isdisjoint(ours):
            return None  # test/1.png is not train/1.png.
        for kind, count in self._ways(probe):
            known = self._naming(kind, count)[1]
            hits = len({_cell_key(cell, count if kind == _ENDING else 1) for cell in probe} & known)
            # A name that many files have does not say which one is meant.
            is_telling = len(known) >= 0.9 * len(self.samples)
            if hits > most and (
                is_telling if kind in (_ENDING, _JOINED) else hits >= _FEWEST_GROUPS
            ):
                best, most = (kind, count), hits
            if 2 * most > len(probe) and best:
                break
        return best

    @cached_property
    def _splits(self) -> set[str]:
        return _splits_in([f"{parent}/" for parent in set(self.parents)])

    @cached_property
    def _code_columns(self) -> set[str]:
        """These columns of ours look like ids in their first rows, and so may be keys."""
        first = Keys(self.samples[:_PROBED], None)
        probes = {name: list(filter(None, first.column(name))) for name in first.header}
        return {name for name, own in probes.items() if are_codes(own) and not are_small(own)}

    def _probe_size(self, rows: int) -> int:
        """Return how many cells to look at, so that a table of far more images still has hits."""
        return max(_PROBED, 20 * rows // len(self.samples))

    def _probe_of(self, cells: list[str]) -> list[str]:
        distinct = list(dict.fromkeys(filter(None, cells))) or [""]
        return [distinct[row] for row in spread(len(distinct), 2 * self._probe_size(len(cells)))]

    def _own_values(self, name: str) -> list[str]:
        if name not in self._values:
            self._values[name] = _plain_all(without_ending(self.column(name)))
        return self._values[name]

    def link_to(self, table: Table) -> Link | None:
        """Return the column that names the most files, or else that shares the most keys with ours.

        Small numbers match by chance, so they count only in a column that is named as an id.
        """
        rows = [
            table.rows[row] for row in spread(len(table.rows), self._probe_size(len(table.rows)))
        ]
        found: dict[Link, int] = {}
        for index, name in enumerate(table.header):
            cells = Table(table.header, rows).column(index)
            probe = without_ending(written := list(dict.fromkeys(filter(None, cells))))
            is_id = not _ID_WORDS.isdisjoint(words(name)) or len(table.header) == 1
            if len(probe) < 2 or (are_small(probe) and not is_id):
                continue
            is_varied = len(probe) >= min(_FEWEST_GROUPS, len(rows))
            if is_varied and (way := self._by_path(written) or self._by_path(probe)):
                found[Link(index, None)] = len(self._naming(*way)[1])
                if way[0] in (_ENDING, _JOINED) and not are_small(probe):
                    return Link(index, None)
            is_code = not are_small(probe) and are_codes(probe)
            for ours in self.header if len(probe) >= _FEWEST_GROUPS else ():
                is_namesake = column_key(ours) == column_key(name)
                if not (
                    is_code or is_id if is_namesake else is_code and ours in self._code_columns
                ):
                    continue
                known = set(self._own_values(ours))
                if len(known.intersection(map(_plain, probe))) >= _FEWEST_GROUPS:
                    found[Link(index, ours)] = len(known)
                    if is_namesake and are_small(probe):  # Such numbers may name files by chance.
                        found.pop(Link(index, None), None)
        return max(found, key=found.__getitem__, default=None)

    def rows_for(self, table: Table, link: Link) -> list[list[int]]:
        """Return, for each sample, the indexes of the table's rows that are about it."""
        cells = without_ending(written := table.column(link.theirs))
        if link.ours is None:
            if way := self._by_path(self._probe_of(written)):
                cells = written
            elif not (way := self._by_path(self._probe_of(cells))):
                return [[] for _ in self.samples]
            names, parts = self._naming(*way)[0], way[1] if way[0] == _ENDING else 1
            keys = [_cell_key(cell, parts) for cell in cells]
        else:
            names, keys = self._own_values(link.ours), _plain_all(cells)
        rows: dict[str, list[int]] = {}
        for row, key in enumerate(keys):
            rows.setdefault(key, []).append(row)
        rows.pop("", None)
        none: list[int] = []
        return [rows.get(name, none) for name in names]


def _splits_in(paths: list[str]) -> set[str]:
    """Return the splits that the folders of these paths are named for."""
    folders = {name for path in paths for name in path.replace("\\", "/").split("/")[:-1]}
    return {split_in(name)[0] for name in folders} - {""}


def _plain_all(cells: list[str]) -> list[str]:
    plain = {cell: _plain(cell) for cell in set(cells)}
    return [plain[cell] for cell in cells]


def _cell_key(cell: str, parts: int) -> str:
    if "/" in cell or "\\" in cell:
        cell = "/".join(cell.replace("\\", "/").strip("/").split("/")[-parts:])
    return _path_key(cell)


def are_small(cells: list[str]) -> bool:
    """Return whether all the cells are small whole numbers, as counters are."""
    numbers = (number_form(cell) for cell in cells)
    return all(number.isdecimal() and len(number) < 6 for number in numbers)


def are_codes(cells: list[str]) -> bool:
    """Return whether most cells look like ids: they have digits, but are no dates or sizes."""
    probe = [number_form(cell) for cell in cells[:_PROBED]]
    codes = sum(any(map(str.isdigit, cell)) and not _MEASURED.fullmatch(cell) for cell in probe)
    return codes >= 0.8 * len(probe)
