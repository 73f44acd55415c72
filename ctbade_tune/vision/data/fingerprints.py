"""Marks by which a model knows its training images again, and from which none can be rebuilt.

Each bit says whether two random projections of a picture's fine detail agree in sign. Copies share
most bits. A single sign would give a rough sketch away; a pair's agreement does not, while there
are fewer bits than pixels. Saved models hold these, so any change to them, or to `fine_detail`,
needs a new format.
"""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.files import replacing
from ctbade_tune.parameters import Mask
from ctbade_tune.vision.data.duplicates import fine_detail
from ctbade_tune.vision.data.greys import Pixels

FINGERPRINTS = "fingerprints.npz"

_FORMAT = 1
_BITS, _DIGEST_BYTES = 1024, 8
_MOST_DIFFERING = 0.257  # of the bits: what the audit's correlation of 0.89 comes to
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
    projections, bits = _projections(fine_detail(thumbnails[0]).size), []
    for first in range(0, len(thumbnails), _BLOCK):
        details = np.stack(list(map(fine_detail, thumbnails[first : first + _BLOCK])))
        signs = details @ projections > 0
        bits.append(np.packbits(signs[:, :_BITS] ^ signs[:, _BITS:], axis=1))
    return Fingerprints(
        np.frombuffer(digests, np.uint8).reshape(-1, _DIGEST_BYTES), np.concatenate(bits)
    )


def _projections(pixels: int) -> Any:
    """From a hash, since NumPy does not promise the same random numbers in every version."""
    stream = hashlib.shake_128(b"ctbade_tune fingerprints").digest(pixels * 2 * _BITS // 8)
    return _signs(np.frombuffer(stream, np.uint8).reshape(pixels, -1))


def _signs(packed: Pixels) -> Any:
    return np.unpackbits(packed, axis=1).astype(np.float32) * 2 - 1


def find_copies(new: Fingerprints, known: Fingerprints) -> Copies:
    """Which of the `new` images are among the `known`."""
    digests = {row.tobytes() for row in known.digests}
    exact = np.array([row.tobytes() in digests for row in new.digests])
    agreement = np.full(len(exact), -np.inf)
    for first in range(0, len(known.bits), _BLOCK):
        theirs = _signs(known.bits[first : first + _BLOCK]).T
        for at in range(0, len(exact), _BLOCK):
            best = agreement[at : at + _BLOCK]
            np.maximum(best, (_signs(new.bits[at : at + _BLOCK]) @ theirs).max(axis=1), out=best)
    near = (1 - agreement / _BITS) / 2 <= _MOST_DIFFERING
    return Copies(exact, near & ~exact)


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
    shapes = [(digests.size // _DIGEST_BYTES, width) for width in (_DIGEST_BYTES, _BITS // 8)]
    if [digests.shape, bits.shape] != shapes or not digests.dtype == bits.dtype == np.uint8:
        raise damaged
    return Fingerprints(digests, bits)
