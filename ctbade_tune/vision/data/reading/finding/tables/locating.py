"""This module finds the files that cells name, with or without their folder and extension."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from ctbade_tune.errors import DataError
from ctbade_tune.text_files import Rows
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.folders import (
    IMAGE_SUFFIXES,
    VOLUME_SUFFIXES,
    is_hidden,
)
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.masks import mentions_masks, stem_of
from ctbade_tune.vision.data.reading.names import split_in, words

Parts = tuple[str, ...]
Lookup = Callable[[str], list[Path]]

_SUFFIXES = (*IMAGE_SUFFIXES, ".dicom", ".ima", ".jfif", *VOLUME_SUFFIXES)
_SHORT_SUFFIXES = {suffix for suffix in _SUFFIXES if len(suffix) == 4}  # A set finds these faster.
_TABLE_FOLDERS = {"labels", "label", "annotations", "meta", "metadata", "splits", "csv", "lists"}
_PROBED = 200  # cells


def has_image_suffix(name: str) -> bool:
    lower = name.lower()
    return lower[-4:] in _SHORT_SUFFIXES or lower.endswith(_SUFFIXES)


def _stem(name: str) -> str:
    return stem_of(name) if has_image_suffix(name) else name


def _parts(name: str) -> Parts:
    """Return a path's parts, normalised so that case and the kind of slash do not matter."""
    tidy = unicodedata.normalize("NFC", name).replace("\\", "/").casefold()
    return tuple(part for part in tidy.split("/") if part not in ("", ".", ".."))


class SeveralFiles(DataError):
    """A cell matches more than one file."""

    def __init__(self, message: str, places: list[Path]) -> None:
        super().__init__(message)
        self.places = places


class _Index:
    """Called with a cell, an index returns the paths that end with it, or that it ends with."""

    def __init__(
        self, entries: Callable[[], dict[Path, Parts]], key: Callable[[Parts], Parts]
    ) -> None:
        self._key, self._entries = key, entries
        self._tails: dict[int | None, dict[Parts, list[Path]]] = {}

    def __call__(self, cell: str) -> list[Path]:
        if not (parts := _parts(cell)):
            return []
        wanted = self._key(parts)
        if found := self._ending(len(wanted)).get(wanted):
            return found
        wholes = (self._ending(None).get(wanted[start:]) for start in range(1, len(wanted)))
        return next(filter(None, wholes), [])

    def _ending(self, count: int | None) -> dict[Parts, list[Path]]:
        """Return the paths by the last `count` parts of their key, or by all of it for None."""
        if count not in self._tails:
            tails: dict[Parts, list[Path]] = defaultdict(list)
            for path, parts in self._entries().items():
                tails[self._key(parts)[-count if count else 0 :]].append(path)
            self._tails[count] = tails
        return self._tails[count]


class Finder:
    """A finder takes paths as they are written, or searches below its root if few of them exist."""

    def __init__(self, base: Path, image_root: Path | None) -> None:
        apart = not image_root and not _TABLE_FOLDERS.isdisjoint(words(base.name))
        self.root = image_root or (base.parent if apart else base)
        self._starts = [image_root] if image_root else [base, base / "images"]
        if apart:
            self._starts.append(self.root)

    def _as_written(self, cell: str) -> list[Path]:
        forward = cell.replace("\\", "/")
        spellings = dict.fromkeys(
            [
                forward,
                unicodedata.normalize("NFD", forward),
                cell,
                os.fsdecode(forward.encode(errors="ignore")),
            ]
        )
        places = (start / spelling for start in self._starts for spelling in spellings)
        return next(([place] for place in places if os.path.isfile(place)), [])

    @cached_property
    def _files(self) -> dict[Path, Parts]:
        """This maps each file below the root that may be an image to its normalised parts."""
        files, visited, start = {}, set(), len(self.root.parts)
        for folder, subfolders, names in os.walk(self.root, followlinks=True):
            repeated = (real := os.path.realpath(folder)) in visited
            visited.add(real)
            wanted = (
                name
                for name in subfolders
                if not is_hidden(name) and words(name)[-1:] != ("masks",)
            )
            subfolders[:] = [] if repeated else sorted(wanted)
            for name in [] if repeated else sorted(names):
                bare = not re.search(r"\.\d*[^\W\d]\w*$", name)  # as DICOM files often are
                if (bare or has_image_suffix(name)) and not is_hidden(name):
                    path = Path(folder, name)
                    files[path] = _parts("/".join(path.parts[start:]))
        return files

    @cached_property
    def _groups(self) -> dict[Path, list[Path]]:
        """This maps each folder, and each leading part of a file's name, to its files."""
        inside = defaultdict(list)
        for path, parts in self._files.items():
            for folder in path.parents[: len(parts) - 1]:
                inside[folder].append(path)
            # An id may also begin the names of its images, as in 12_left.png.
            for end in [] if mentions_masks(path.name) else re.finditer("(?<=.)[_ -]", path.name):
                inside[path.with_name(path.name[: end.start()])].append(path)
        return inside

    @cached_property
    def _group_parts(self) -> dict[Path, Parts]:
        start = len(self.root.parts)
        return {group: _parts("/".join(group.parts[start:])) for group in self._groups}

    @cached_property
    def _searches(self) -> list[Lookup]:
        """These are the ways to search for a cell, from the strictest to the loosest."""
        files, groups = (lambda: self._files), (lambda: self._group_parts)
        return [
            _Index(files, lambda parts: parts),
            _Index(files, lambda parts: (*parts[:-1], _stem(parts[-1]))),
            _Index(files, lambda parts: (number_form(_stem(parts[-1])),)),
            _Index(groups, lambda parts: parts),
            _Index(groups, lambda parts: (number_form(parts[-1]),)),
        ]

    @cached_property
    def _joined_names(self) -> dict[str, list[Path]]:
        files = defaultdict(list)
        for path, parts in self._files.items():
            for start in range(len(parts) - 1):
                files["_".join(parts[start:])].append(path)
        return files

    def _by_joined_name(self, cell: str) -> list[Path]:
        """Return the files for a cell that joins their folders and name with underscores."""
        is_joined = "_" in cell and has_image_suffix(cell)
        return self._joined_names.get("/".join(_parts(cell)), []) if is_joined else []

    def relative_paths(self) -> list[str]:
        return [path.relative_to(self.root).as_posix() for path in self._files]

    def files_of(self, places: list[Path]) -> list[Path]:
        """Return the files at these places. A folder or a name's prefix stands for its files."""
        return [
            file
            for place in places
            for file in ([place] if os.path.isfile(place) else self._groups.get(place, []))
        ]

    def lookup_for(self, cells: Sequence[str], search: bool = True) -> tuple[Lookup, float]:
        """Return a lookup for a column's cells, and about how many of them it finds.

        It is the strictest that finds about as many as any. One lookup serves the whole column, so
        that a missing file is not replaced by a namesake.
        """
        distinct = [cell for cell in dict.fromkeys(cells) if cell]
        probed = [distinct[index] for index in spread(len(distinct), _PROBED)]

        def found_by(lookup: Lookup) -> float:
            return len(distinct) * sum(bool(lookup(cell)) for cell in probed) / max(len(probed), 1)

        lookups: list[Lookup] = [self._as_written]
        if search and 2 * found_by(self._as_written) <= len(distinct):
            lookups += self._searches
            # All cells may share an ending that the paths lack, as `0a1b_study` for `0a1b`.
            if len(endings := {cell.rpartition("_")[2] for cell in probed}) == 1 < len(probed):
                ending = f"_{endings.pop()}"
                lookups += [_without(ending, by_search) for by_search in self._searches]
            lookups += [_as_uploaded(self._searches[0]), self._by_joined_name]
        counts = []
        for lookup in lookups:
            counts.append(found_by(lookup))
            if 1.5 * counts[-1] >= len(distinct):
                break
        index = next(index for index, count in enumerate(counts) if 1.5 * count >= max(counts))
        return lookups[index], counts[index]

    def locate(self, cells: Sequence[str], splits: Sequence[str], rows: Rows) -> list[list[Path]]:
        """Return each cell's file or its folder's files, or the expected path if none is found."""
        lookup, _ = self.lookup_for(cells)
        found = []
        for cell, split, (line, row) in zip(cells, splits, rows, strict=True):
            places = lookup(cell) or self._as_written(cell)
            if len(places) > 1:
                places = _sole(self._likeliest(places, split, row), places)
            if len(places) > 1:
                raise SeveralFiles(f"line {line}: {cell!r} could be any of several files.", places)
            found.append(places[0] if places else None)
        if lookup == self._as_written:
            return [
                [place or self._expected(cell)] for place, cell in zip(found, cells, strict=True)
            ]
        # Where training rows lie in a train folder, a file in the test folder is another image.
        folder_splits = [self._folder_split_of(place) if place else "" for place in found]
        agreeing = {
            split
            for split in set(splits)
            if split and 2 * _count_both(folder_splits, splits, split) > splits.count(split)
        }
        return [
            ([place] if os.path.isfile(place) else self._groups.get(place, [place]))
            if place and not (split in agreeing and folder_split and folder_split != split)
            else [self._expected(cell)]
            for place, folder_split, split, cell in zip(
                found, folder_splits, splits, cells, strict=True
            )
        ]

    def _expected(self, cell: str) -> Path:
        return self._starts[0] / cell.replace("\\", "/")

    def folders_of(self, path: Path) -> Parts:
        """Return the folders between the root and the file, or all of them if it lies elsewhere."""
        start = len(self.root.parts)
        return path.parts[start if path.parts[:start] == self.root.parts else 1 : -1]

    def _folder_split_of(self, path: Path) -> str:
        """Return the split that a file's folders mention, or ""."""
        return next(filter(None, (split_in(name)[0] for name in self.folders_of(path))), "")

    def _likeliest(self, places: list[Path], split: str, row: Sequence[str]) -> list[Path]:
        """Return the places that fit the row best.

        Best are those whose folders the row's other cells name, then those that are not masks, then
        those in the row's split.
        """
        said = {number_form(cell).casefold() for cell in row}

        def fit(path: Path) -> tuple[int, bool, bool]:
            folders, folder_split = self.folders_of(path), self._folder_split_of(path)
            named = sum(number_form(name).casefold() in said for name in folders)
            return (
                named,
                not any(map(mentions_masks, folders)),
                bool(split) and folder_split == split,
            )

        best = max(map(fit, places))
        return [path for path in places if fit(path) == best]


def _sole(likeliest: list[Path], places: list[Path]) -> list[Path]:
    """Return the likeliest place, or if several are, the folder that holds all the others."""
    outermost = min(places, key=lambda place: len(place.parts))
    encloses = all(place.is_relative_to(outermost) for place in places)
    return [outermost] if len(likeliest) > 1 and encloses else likeliest


def _without(ending: str, lookup: Lookup) -> Lookup:
    """Return a lookup that first removes `ending` from the cell."""
    return lambda cell: lookup(cell.removesuffix(ending))


def _as_uploaded(lookup: Lookup) -> Lookup:
    """Return a lookup for annotation tools' cells: URLs, with a hash before the file's name."""

    def by_own_name(cell: str) -> list[Path]:
        path = unquote(cell.partition("?d=")[2] or cell.partition("?")[0])
        return lookup(path) or lookup(re.sub(r"(^|.*/)[0-9a-f]{8,32}[-_](?=[^/]+$)", "", path))

    return by_own_name


def _count_both(folder_splits: Sequence[str], splits: Sequence[str], split: str) -> int:
    """Return how many rows are in `split` both by their file's folder and by the label file."""
    return sum(
        by_folder == own == split for by_folder, own in zip(folder_splits, splits, strict=True)
    )
