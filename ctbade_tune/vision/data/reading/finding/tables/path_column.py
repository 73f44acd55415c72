"""This module decides which column names the images, where the user has not said."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.reading.cures import Advice, Refusal, column_cure
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.masks import are_drawn, mentions_masks
from ctbade_tune.vision.data.reading.finding.tables.cures import (
    files_not_found,
    no_column,
)
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.narrowing import narrowed
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.names import words
from ctbade_tune.vision.data.reading.samples import Sample, tail

_COMPARED, _LOOKED_AT = 200, 20  # rows
_FILE_WORDS = {"slice", "frame", "image", "img", "instance", "file", "z"}

Files = list[frozenset[Path]]  # for each of the rows compared


def path_column(table: Table, finder: Finder, label: int | None, usual: int | None) -> int:
    """Return the column that finds the most images that are not masks.

    `usual` is a column with a name such as `filename` that found no file. It is the first fallback.
    """
    columns = {index: table.column(index) for index in range(len(table.header)) if index != label}
    # A row counter finds 0.png and 1.png by chance, so it never stands in for a file's name.
    of_names = [
        index for index, cells in columns.items() if _holds_file_names(table.header[index], cells)
    ]
    if of_names:
        columns = {index: cells for index, cells in columns.items() if not _holds_numbers(cells)}
    named = {
        index: cells
        for index, cells in columns.items()
        if column_key(table.header[index]) not in ("", "unnamed:0")
    }
    masks: dict[int, bool] = {}
    for among, search in ((named, False), (named, True), (columns, True)):
        counts = {index: finder.lookup_for(cells, search)[1] for index, cells in among.items()}
        shares = {
            index: count / len(set(among[index]) - {""})
            for index, count in counts.items()
            if count >= 2
        }
        found = [index for index, share in shares.items() if share >= 0.1]
        masks |= {index: _are_masks(index, table, finder) for index in found if index not in masks}
        if found := sorted(
            (index for index in found if not masks[index]), key=lambda index: -counts[index]
        ):
            most, fullest = counts[found[0]], max(shares[index] for index in found)
            rivals = [
                index
                for index in found
                if counts[index] >= 0.9 * most or shares[index] >= 0.9 * fullest
            ]
            return _best_rival(rivals, table, finder, label)
    drawings = [index for index in masks if not mentions_masks(table.header[index])]
    unfound = [index for index in of_names if index not in masks]
    if last_resorts := [index for index in (usual, *unfound, *drawings) if index is not None]:
        return last_resorts[0]
    of_masks = "".join(f", but for the masks of {table.header[index]!r}" for index in masks)
    problem = f"{no_column(table, 'path')} None names images under {finder.root}{of_masks}."
    raise files_not_found(problem, table, finder)


def _holds_file_names(name: str, cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_COMPARED] if cell]
    return not mentions_masks(name) and 2 * sum(map(has_image_suffix, filled)) > len(filled)


def _holds_numbers(cells: list[str]) -> bool:
    """Tell if the cells are small numbers, which unlike long ids may match a file by chance."""
    numbers = [number_form(cell) for cell in cells if cell]
    return all(number.isdecimal() and int(number) <= 10 * len(cells) + 1000 for number in numbers)


def _is_plain_number(table: Table, index: int) -> bool:
    """Return whether a column repeats small numbers, and is not named for a slice or an image."""
    cells, is_named = table.column(index), _FILE_WORDS.intersection(words(table.header[index]))
    return not is_named and len(set(cells)) < len(cells) and _holds_numbers(cells)


def _best_rival(rivals: list[int], table: Table, finder: Finder, label: int | None) -> int:
    """Return the rival whose files the others name too, or name the folders of.

    If the rivals name different files, the user is asked to pick one.
    """
    if len(set(cells := table.column(rivals[0]))) == len(cells):
        # Each row has its own folder or file, so a flag or an age must not pick 001.dcm within it.
        rivals[1:] = [at for at in rivals[1:] if not _is_plain_number(table, at)]
    if len(rivals) == 1:
        return rivals[0]
    files = {index: _files(index, table, finder, label) for index in rivals}
    # A column that names whole folders in many rows, as a class or a split does, is not a rival.
    single = [index for index in rivals if all(len(found) <= 1 for found in files[index])]
    single = single or rivals[:1]
    best = single[0]
    differing = [index for index in single[1:] if not _lie_within(files[best], files[index])]
    differing = [
        index for index in differing if 2 * _distinct(files[index]) >= _distinct(files[best])
    ]
    if not differing:
        return best
    pairs = zip(files[best], files[differing[0]], strict=True)
    row = next(
        index for index, (one, other) in enumerate(pairs) if one and other and not one <= other
    )
    line = table.rows[spread(len(table.rows), _COMPARED)[row]][0]
    cures = []
    for index in sorted([best, *differing]):
        named = ", ".join(tail(path) for path in sorted(files[index][row])[:2])
        cures.append(column_cure("path", table.header[index], f"line {line} is {named}"))
    otherwise = f"Name one with {option_name('columns')}."
    raise Refusal(Advice("has several columns that name images.", cures, otherwise, is_choice=True))


def _files(index: int, table: Table, finder: Finder, label: int | None) -> Files:
    """Return the files that a column names, for each of the rows that are compared."""
    lookup, cells = finder.lookup_for(table.column(index))[0], table.column(index)
    found = [finder.files_of(lookup(cell)) for cell in cells]
    found = narrowed(found, table, {index, label}, finder)[0]
    return [frozenset(found[row]) for row in spread(len(cells), _COMPARED)]


def _lie_within(finer: Files, coarser: Files) -> bool:
    """Return whether each row's `finer` files are among its `coarser` ones, where it has both."""
    return all(one <= other for one, other in zip(finer, coarser, strict=True) if one and other)


def _distinct(files: Collection[frozenset[Path]]) -> int:
    return len(set(files) - {frozenset()})


def _are_masks(index: int, table: Table, finder: Finder) -> bool:
    """Return whether a column names masks, by its own name or by the files' pixels.

    A column `roi` is judged by its pixels, since it may hold masks or crops.
    """
    if {"mask", "masks", "segmentation"} & set(words(table.header[index])):
        return True
    cells = table.column(index)
    lookup, few = finder.lookup_for(cells)[0], spread(len(cells), _LOOKED_AT)
    paths = sorted({path for row in few for path in finder.files_of(lookup(cells[row]))})
    return bool(paths) and are_drawn([Sample(path) for path in paths])
