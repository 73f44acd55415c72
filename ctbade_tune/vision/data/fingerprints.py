"""Marks by which a model knows its training images again, and from which none can be rebuilt.

Each bit says whether two random projections of a picture's fine detail, or of its outline, agree in
sign. Copies share most bits of both. Single signs would give a rough sketch away; their agreement
does not, while there are no more bits than values. Saved models hold these, so any change to them
needs a new format.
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
# The shares of bits that may differ. The first is what the audit's correlation of 0.89 comes to.
# The second keeps apart pictures that only share a grid, a hatching or a caption.
_MOST_DETAIL, _MOST_OUTLINE = 0.257, 0.22
_BLOCK = 2048


class Fingerprints(NamedTuple):
    """A row of bytes for each image."""

    digests: Pixels
    bits: Pixels


class Copies(NamedTuple):
    exact: Mask
    near: Mask  # resized, recompressed or in another contrast, and not exact


def fingerprints_of(thumbnails: Pixels) -> Fingerprints:
    digests = b"".join(hashlib.sha256(t.tobytes()).digest()[:_DIGEST_BYTES] for t in thumbnails)
    bits = []
    for first in range(0, len(thumbnails), _BLOCK):
        block = thumbnails[first : first + _BLOCK]
        details = _agreements(np.stack(list(map(fine_detail, block))), _DETAIL_BYTES)
        bits.append(np.hstack([details, _agreements(outlines_of(block), _OUTLINE_BYTES)]))
    return Fingerprints(
        np.frombuffer(digests, np.uint8).reshape(-1, _DIGEST_BYTES), np.concatenate(bits)
    )


def _agreements(vectors: Any, size: int) -> Pixels:
    # From a hash, since NumPy does not promise the same random numbers in every version.
    stream = hashlib.shake_128(b"ctbade_tune fingerprints").digest(vectors.shape[1] * 2 * size)
    projections = _signs(np.frombuffer(stream, np.uint8).reshape(-1, 2 * size))
    one, other = np.hsplit(vectors @ projections > 0, 2)
    return np.packbits(one ^ other, axis=1)


def _signs(packed: Pixels) -> Any:
    return np.unpackbits(packed, axis=1).astype(np.float32) * 2 - 1


def find_copies(new: Fingerprints, known: Fingerprints) -> Copies:
    """Which of the `new` images are among the `known`."""
    digests = {row.tobytes() for row in known.digests}
    exact = np.array([row.tobytes() in digests for row in new.digests])
    near = np.zeros(len(exact), bool)
    for at, first in itertools.product(*(range(0, len(f.bits), _BLOCK) for f in (new, known))):
        ours, theirs = new.bits[at : at + _BLOCK], known.bits[first : first + _BLOCK]
        alike = _differing(ours[:, :_DETAIL_BYTES], theirs[:, :_DETAIL_BYTES]) <= _MOST_DETAIL
        alike &= _differing(ours[:, _DETAIL_BYTES:], theirs[:, _DETAIL_BYTES:]) <= _MOST_OUTLINE
        near[at : at + _BLOCK] |= alike.any(axis=1)
    return Copies(exact, near & ~exact)


def _differing(ours: Pixels, theirs: Pixels) -> Any:
    """The share of the bits, for every pair of rows."""
    return 0.5 - _signs(ours) @ _signs(theirs).T / (16 * ours.shape[1])


def write_fingerprints(thumbnails: Pixels, folder: Path) -> None:
    digests, bits = fingerprints_of(thumbnails)
    order = np.lexsort(digests.T)  # the set's own order would tell the labels
    with replacing(folder / FINGERPRINTS) as partial:
        np.savez(partial, format=_FORMAT, digests=digests[order], bits=bits[order])


def read_fingerprints(folder: Path) -> Fingerprints | None:
    """None if the model has none."""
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
