"""If one column names a folder or a number that many files share, a second picks the file."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.masks import mentions_masks, stem_of
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.table import Table
from ctbade_tune.vision.data.reading.names import words


def narrowed(
    found: list[list[Path]], table: Table, taken: Collection[int | None], finder: Finder
) -> tuple[list[list[Path]], list[int]]:
    """Return each row's files as a second column narrows them, and the columns that could do so.

    The files stay as they are unless all those columns agree. Several rows must share their files,
    since a lone row's `age` of 3 must not pick 3.png.
    """
    several = [tuple(files) for files in found if len(files) > 1]
    if 2 * len(several) < len(found) or len(set(several)) == len(several):
        return found, []
    by_key = {group: _by_key(group, finder) for group in set(several)}
    picks = {}
    for index in set(range(len(table.header))) - set(taken):
        cells = table.column(index)
        picked = [
            by_key[tuple(own)].get(number_form(cell).casefold(), []) if len(own) > 1 else own
            for own, cell in zip(found, cells, strict=True)
        ]
        distinct = {tuple(files) for files in picked if files}
        if sum(map(bool, picked)) >= 0.9 * len(found) and len(distinct) > len(set(several)):
            picks[index] = picked
    if len({repr(choice) for choice in picks.values()}) != 1:
        return found, sorted(picks)
    return picks[min(picks)], [min(picks)]


def _by_key(group: tuple[Path, ...], finder: Finder) -> dict[str, list[Path]]:
    """Return the group's files by each folder, name and last word that tells them apart."""
    paths = [
        path
        for path in group
        if not any(map(mentions_masks, (*finder.folders_of(path), path.name)))
    ]
    by_key: dict[str, list[Path]] = {}
    for path in paths:
        names = [*finder.folders_of(path), stem_of(path.name)]
        last_words = [word for name in names for word in words(name)[-1:]]
        for key in {number_form(text).casefold() for text in (*names, *last_words, path.name)}:
            by_key.setdefault(key, []).append(path)
    return {key: own for key, own in by_key.items() if len(own) < len(paths)}
