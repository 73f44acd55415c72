"""Fingerprints let a model recognise its training images, though none can be rebuilt from them.

Each bit says whether two random projections of a picture's fine detail, or of its outline, agree in
sign. Copies share most bits of both. Single signs would give a rough sketch away; their agreement
does not, while there are no more bits than values. Saved models hold fingerprints, so any change to
them needs a new format.
"""

from __future__ import annotations

import hashlib
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Mask
from ctbade_tune.files import replacing
from ctbade_tune.vision.data.duplicates import fine_detail, outlines_of
from ctbade_tune.vision.data.greys import Pixels

FINGERPRINTS = "fingerprints.npz"

_FORMAT = 1
_DIGEST_BYTES, _DETAIL_BYTES, _OUTLINE_BYTES = 8, 128, 8
# Copies may differ in these shares of their bits. The first matches the audit's correlation of
# 0.89. The second keeps apart pictures that only share a grid, a hatching or a caption.
_MOST_DETAIL, _MOST_OUTLINE = 0.257, 0.22
_BLOCK = 2048


class Fingerprints(NamedTuple):
    """Each image has a row of bytes in both: a hash for exact copies, and bits for near ones."""

    digests: Pixels
    bits: Pixels


class Copies(NamedTuple):
    """Two masks say which images are exact copies, and which are near copies."""

    exact: Mask
    near: Mask  # resized, recompressed or in another contrast, and not exact


def fingerprints_of(thumbnails: Pixels) -> Fingerprints:
    digests = b"".join(
        hashlib.sha256(thumbnail.tobytes()).digest()[:_DIGEST_BYTES] for thumbnail in thumbnails
    )
    bits = []
    for first in range(0, len(thumbnails), _BLOCK):
        block = thumbnails[first : first + _BLOCK]
        details = _agreements(np.stack(list(map(fine_detail, block))), _DETAIL_BYTES)
        bits.append(np.hstack([details, _agreements(outlines_of(block), _OUTLINE_BYTES)]))
    return Fingerprints(
        np.frombuffer(digests, np.uint8).reshape(-1, _DIGEST_BYTES), np.concatenate(bits)
    )


def _agreements(vectors: Any, size: int) -> Pixels:
    """Return `size` bytes for each vector, with a bit set where two projections differ in sign."""
    # The projections come from a hash, since NumPy's random numbers may change between versions.
    stream = hashlib.shake_128(b"ctbade_tune fingerprints").digest(vectors.shape[1] * 2 * size)
    projections = _signs(np.frombuffer(stream, np.uint8).reshape(-1, 2 * size))
    one, other = np.hsplit(vectors @ projections > 0, 2)
    return np.packbits(one ^ other, axis=1)


def _signs(packed: Pixels) -> Any:
    """Return packed bits as -1 and +1."""
    return np.unpackbits(packed, axis=1).astype(np.float32) * 2 - 1


def find_copies(new: Fingerprints, known: Fingerprints) -> Copies:
    """Return which of the `new` images are exact or near copies of a `known` one."""
    digests = {row.tobytes() for row in known.digests}
    exact = np.array([row.tobytes() in digests for row in new.digests])
    near = np.zeros(len(exact), bool)
    for index, first in itertools.product(
        *(range(0, len(prints.bits), _BLOCK) for prints in (new, known))
    ):
        ours, theirs = new.bits[index : index + _BLOCK], known.bits[first : first + _BLOCK]
        alike = (
            _hamming_distances(ours[:, :_DETAIL_BYTES], theirs[:, :_DETAIL_BYTES]) <= _MOST_DETAIL
        )
        alike &= (
            _hamming_distances(ours[:, _DETAIL_BYTES:], theirs[:, _DETAIL_BYTES:]) <= _MOST_OUTLINE
        )
        near[index : index + _BLOCK] |= alike.any(axis=1)
    return Copies(exact, near & ~exact)


def _hamming_distances(ours: Pixels, theirs: Pixels) -> Any:
    """Return the share of bits that differ, for every pair of rows."""
    return 0.5 - _signs(ours) @ _signs(theirs).T / (16 * ours.shape[1])


def write_fingerprints(thumbnails: Pixels, folder: Path) -> None:
    digests, bits = fingerprints_of(thumbnails)
    order = np.lexsort(digests.T)  # the set's own order would give the labels away
    with replacing(folder / FINGERPRINTS) as partial:
        np.savez(partial, format=_FORMAT, digests=digests[order], bits=bits[order])


def read_fingerprints(folder: Path) -> Fingerprints | None:
    """Return the fingerprints in a model's folder, or None if it has none."""
    path = folder / FINGERPRINTS
    if not path.exists():
        return None
    damaged = ValueError(f"{path} is damaged; copy it again, or delete it to go without the check")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            if (version := int(arrays["format"])) <= _FORMAT:
                digests, bits = arrays["digests"], arrays["bits"]
    except Exception as error:  # zipfile and NumPy raise many kinds on a damaged file
        raise damaged from error
    if version > _FORMAT:
        raise ValueError(f"{path} has format version {version}; upgrade ctbade_tune to read it")
    count = digests.size // _DIGEST_BYTES
    shapes = [(count, _DIGEST_BYTES), (count, _DETAIL_BYTES + _OUTLINE_BYTES)]
    if [digests.shape, bits.shape] != shapes or not digests.dtype == bits.dtype == np.uint8:
        raise damaged
    return Fingerprints(digests, bits)
