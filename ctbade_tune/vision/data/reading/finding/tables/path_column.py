"""Which column names the images, where the user has not said."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.masks import are_drawn, mentions_masks
from ctbade_tune.vision.data.reading.finding.tables.cures import (
    column_option,
    no_column,
    template_cure,
)
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.narrowing import narrowed
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.names import words
from ctbade_tune.vision.data.reading.samples import Sample, listing, tail

_COMPARED, _LOOKED_AT = 200, 20  # rows

Files = list[frozenset[Path]]  # for each of the rows compared


def path_column(table: Table, finder: Finder, label: int | None, usual: int | None) -> int:
    """`usual` has a name such as `filename`, and finds no file."""
    columns = {at: table.column(at) for at in range(len(table.header)) if at != label}
    # A row counter finds 0.png and 1.png by chance, so it never stands in for a file's name.
    of_names = [at for at, cells in columns.items() if _holds_file_names(table.header[at], cells)]
    if of_names:
        columns = {at: c for at, c in columns.items() if not _holds_numbers(c)}
    named = {
        at: c for at, c in columns.items() if column_key(table.header[at]) not in ("", "unnamed:0")
    }
    masks: dict[int, bool] = {}
    for among, search in ((named, False), (named, True), (columns, True)):
        counts = {at: finder.lookup_for(cells, search)[1] for at, cells in among.items()}
        shares = {at: n / len(set(among[at]) - {""}) for at, n in counts.items() if n >= 2}
        found = [at for at, share in shares.items() if share >= 0.1]
        masks |= {at: _are_masks(at, table, finder) for at in found if at not in masks}
        if found := sorted((at for at in found if not masks[at]), key=lambda at: -counts[at]):
            most, fullest = counts[found[0]], max(shares[at] for at in found)
            rivals = [at for at in found if counts[at] >= 0.9 * most or shares[at] >= 0.9 * fullest]
            return _among(rivals, table, finder, label)
    drawings = [at for at in masks if not mentions_masks(table.header[at])]
    unfound = [at for at in of_names if at not in masks]
    if last_resorts := [at for at in (usual, *unfound, *drawings) if at is not None]:
        return last_resorts[0]
    of_masks = "".join(f", but for the masks of {table.header[at]!r}" for at in masks)
    raise no_column(
        table,
        "path",
        f"None names images under {finder.root}{of_masks}. Give their folder with image_root= "
        f"(--image-root), or {template_cure(table, finder)}",
    )


def _holds_file_names(name: str, cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_COMPARED] if cell]
    return not mentions_masks(name) and 2 * sum(map(has_image_suffix, filled)) > len(filled)


def _holds_numbers(cells: list[str]) -> bool:
    """Small ones. Long ids do not meet a file's name by chance."""
    numbers = [number_form(cell) for cell in cells if cell]
    return all(n.isdecimal() and int(n) <= 10 * len(cells) + 1000 for n in numbers)


def _among(rivals: list[int], table: Table, finder: Finder, label: int | None) -> int:
    """One whose files the others name too, or name the folders of."""
    if len(rivals) == 1:
        return rivals[0]
    files = {at: _files(at, table, finder, label) for at in rivals}
    # What recurs in many rows and names a whole folder, as a class or a split does, is no rival.
    single = [at for at in rivals if all(len(each) <= 1 for each in files[at])] or rivals[:1]
    best = single[0]
    differing = [at for at in single[1:] if not _lie_within(files[best], files[at])]
    differing = [at for at in differing if 2 * _distinct(files[at]) >= _distinct(files[best])]
    if not differing:
        return best
    pairs = zip(files[best], files[differing[0]], strict=True)
    row = next(at for at, (one, other) in enumerate(pairs) if one and other and not one <= other)
    line = table.rows[spread(len(table.rows), _COMPARED)[row]][0]
    options = [
        f"{column_option('path', table.header[at])}: line {line} is "
        + ", ".join(tail(path) for path in sorted(files[at][row])[:2])
        for at in sorted([best, *differing])
    ]
    raise DataError(f"has several columns that name images; pick one:{listing(options)}")


def _files(at: int, table: Table, finder: Finder, label: int | None) -> Files:
    lookup, cells = finder.lookup_for(table.column(at))[0], table.column(at)
    found = [finder.files_of(lookup(cell)) for cell in cells]
    found = narrowed(found, table, {at, label}, finder)[0]
    return [frozenset(found[row]) for row in spread(len(cells), _COMPARED)]


def _lie_within(finer: Files, coarser: Files) -> bool:
    return all(one <= other for one, other in zip(finer, coarser, strict=True) if one and other)


def _distinct(files: Collection[frozenset[Path]]) -> int:
    return len(set(files) - {frozenset()})


def _are_masks(at: int, table: Table, finder: Finder) -> bool:
    """By the column's name or by the pixels. An `roi` may be either a mask or a crop."""
    if {"mask", "masks", "segmentation"} & set(words(table.header[at])):
        return True
    cells = table.column(at)
    lookup, few = finder.lookup_for(cells)[0], spread(len(cells), _LOOKED_AT)
    paths = sorted({path for row in few for path in finder.files_of(lookup(cells[row]))})
    return bool(paths) and are_drawn([Sample(path) for path in paths])
