"""This module finds duplicate pictures, even after resizing, recompression or a contrast change.

Every pair is first compared by its outlines, which are only 64 numbers each. Pairs that pass are
then compared by their fine detail at 64 px, which two different chests do not share however alike
their outlines are.

A volume is compared as a whole: its single slices are often blank, or much like those of
another scan.
"""

from __future__ import annotations

import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ctbade_tune.core.parameters import Ints
from ctbade_tune.vision.data.cases import merged_thumbnails
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, VOLUME, members_of
from ctbade_tune.vision.data.stacks import read_rows

_OUTLINE_CORRELATION = 0.97
_DETAIL_CORRELATION = 0.89
_MOST_NEIGHBOURS = 20
_BLOCK = 512
_BLANK = 2  # A picture whose greys span no more than this shows nothing.
_DETAILS_IN_MEMORY = 4096  # of 13 kB each


class Duplicate(NamedTuple):
    """Two samples, given by their indexes, show the same picture. One stands for a volume."""

    first: int
    second: int
    exact: bool  # the same bytes, or the same pixels


def find_duplicates(data: ImageSet) -> list[Duplicate]:
    """Return each exact copy paired with its first occurrence, and the pairs of near copies.

    Blank pictures are no copies of each other, unless the set has nothing else.
    """
    wholes = members_of(VOLUME, data.slices, data.patients)
    thumbnails = merged_thumbnails(data.thumbnails, wholes) if data.slices else data.thumbnails
    shown = np.array([np.ptp(thumbnail) > _BLANK for thumbnail in thumbnails])
    compared = np.flatnonzero(shown | ~shown.any())
    pairs = {(a, b): exact for a, b, exact in copies_among(data, wholes, thumbnails, compared)}
    if data.slices:
        pairs = {
            (a, b): exact
            for (a, b), exact in pairs.items()
            if exact or _alike_midway(data, wholes[a], wholes[b])
        }
        linked = {second for (_, second), exact in pairs.items() if exact}
        pairs |= {pair: False for pair in _overlapping(data, wholes) if pair[1] not in linked}
    return sorted(Duplicate(int(wholes[a][0]), int(wholes[b][0]), e) for (a, b), e in pairs.items())


def copies_among(
    data: ImageSet, wholes: Sequence[Ints], thumbnails: Pixels, compared: Ints
) -> Iterator[Duplicate]:
    """Yield the copies among the `compared` of these images or volumes, by their places."""
    originals: dict[object, int] = {}
    for index in compared.tolist():
        rows = wholes[index]
        pixels = data.images[rows[0]] if len(rows) == 1 else read_rows(data.thumbnails, rows)
        first = originals.setdefault(hash(thumbnails[index].tobytes() + pixels.tobytes()), index)
        if first != index:
            yield Duplicate(first, index, True)
    with tempfile.TemporaryFile(buffering=0) as file:
        detail = _details_of(thumbnails, file)
        for first, second in _alike_in_outline(thumbnails, np.fromiter(originals.values(), int)):
            if detail(first) @ detail(second) >= _DETAIL_CORRELATION:
                yield Duplicate(first, second, False)


def _alike_midway(data: ImageSet, *volumes: Ints) -> bool:
    """Return whether two volumes that look alike also share their middle slice's detail."""
    one, other = (fine_detail(data.thumbnails[rows[len(rows) // 2]]) for rows in volumes)
    return bool(one @ other >= _DETAIL_CORRELATION)


def _overlapping(data: ImageSet, wholes: Sequence[Ints]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of which one has most of its slices in the other, as part of a scan has."""
    owners: dict[int, int] = {}
    counts = []
    for index, rows in enumerate(wholes):
        slices = read_rows(data.thumbnails, rows)
        own = {hash(one.tobytes()) for one in slices[np.ptp(slices, axis=(1, 2)) > _BLANK]}
        counts.append(len(own))
        for other, shared in Counter(owners.setdefault(key, index) for key in own).items():
            if other != index and 2 * shared > min(counts[other], len(own)):
                yield other, index


def _details_of(thumbnails: Pixels, file: IO[bytes]) -> Callable[[int], Any]:
    """Return a function that gives a thumbnail's fine detail, and computes each only once.

    The details of a large set are kept in `file`, as far as the disk has room for them.
    """
    places: dict[int, tuple[int, int]] = {}

    @lru_cache(maxsize=_DETAILS_IN_MEMORY)
    def detail(index: int) -> Any:
        if index in places:
            start, size = places[index]
            file.seek(start)
            return np.frombuffer(file.read(size), np.float32)
        found = fine_detail(thumbnails[index])
        if len(thumbnails) > _DETAILS_IN_MEMORY:
            with suppress(OSError):
                start = file.seek(0, os.SEEK_END)
                if file.write(found.tobytes()) == found.nbytes:
                    places[index] = start, found.nbytes
        return found

    return detail


def fine_detail(thumbnail: Pixels) -> Any:
    """Return the thumbnail's fine texture as a unit vector.

    Saved models' fingerprints depend on it, so it must not change.
    """
    picture = thumbnail.astype(np.float32)
    band = gaussian_filter(picture, 0.7) - gaussian_filter(picture, 2.0)
    # The local contrast is normalised, or a few strong edges would outweigh all the texture.
    band /= np.sqrt(gaussian_filter(band**2, 1.5) + 0.1 * band.var() + 1e-6)
    return _unit_rows(band[None, 3:-3, 3:-3])[0]


def outlines_of(thumbnails: Pixels) -> Any:
    """Return each thumbnail's 8 x 8 block means as a unit vector.

    Saved models' fingerprints depend on these, so they must not change.
    """
    return _unit_rows(thumbnails.reshape(-1, 8, 8, 8, 8).mean((2, 4), np.float32))


def _alike_in_outline(thumbnails: Pixels, indexes: Ints) -> Iterator[tuple[int, int]]:
    """Yield the pairs whose outlines correlate, with only the closest few for each image."""
    blocks = np.array_split(indexes, len(indexes) // _BLOCK + 1)
    outlines = np.concatenate([outlines_of(thumbnails[block]) for block in blocks])
    for start in range(0, len(indexes), _BLOCK):
        correlations = outlines[start : start + _BLOCK] @ outlines[: start + _BLOCK].T
        for row, line in enumerate(correlations, start):
            close = np.flatnonzero(line[:row] >= _OUTLINE_CORRELATION)
            for other in close[np.argsort(-line[close])[:_MOST_NEIGHBOURS]]:
                yield int(indexes[other]), int(indexes[row])


def _unit_rows(pictures: Any) -> Any:
    """Return each picture as one row, centred and scaled to unit length."""
    rows = pictures.reshape(len(pictures), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-3)


def link_groups(data: ImageSet, duplicates: list[Duplicate]) -> Ints:
    """Return a group number for each sample, shared by those that must stay in one split.

    Samples are linked by a patient, by a tie, by a volume that is the unit, or by being duplicates.
    """
    links = [(pair.first, pair.second) for pair in duplicates]
    volumes = [str(own.volume) for own in data.slices if data.unit != IMAGE]
    for names in (data.patients, data.ties if len(data.ties) == len(data) else [], volumes):
        first_of: dict[str, int] = {}
        links += [
            (first_of.setdefault(name, index), index) for index, name in enumerate(names) if name
        ]
    ends = np.array(links, dtype=np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(links)), tuple(ends)), shape=(len(data), len(data)))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)
