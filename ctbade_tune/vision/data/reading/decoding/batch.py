"""Many files are decoded in parallel, on one scale. Large sets go to a memory-mapped cache."""

from __future__ import annotations

import hashlib
import json
import math
import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from ctbade_tune.errors import DataError
from ctbade_tune.files import cache_folder, check_room, replacing, write_text
from ctbade_tune.terminal import can_draw_bar
from ctbade_tune.threads import usable_cores
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.decoding.formats.opened import Scan, spread
from ctbade_tune.vision.data.reading.decoding.opening import read_header
from ctbade_tune.vision.data.reading.decoding.pictures import (
    Decoded,
    decode,
    with_channels,
)
from ctbade_tune.vision.data.reading.decoding.scales import (
    FileScale,
    extended,
    fitted,
    scale_doubts,
)
from ctbade_tune.vision.data.reading.decoding.series import (
    not_slices,
    surplus_slices,
    viewers_pictures,
)
from ctbade_tune.vision.data.reading.samples import THUMBNAIL, FileFacts, NoPicture, Sample, tail

CACHE_ABOVE_BYTES = 64 * 2**20
_CACHE_FORMAT = 3  # raise it when decoding changes
_AHEAD, _PILOT, _MEASURED = 4, 32, 7
_LARGEST_OWN_SIZE = 224
_NO_ROOM = "set CTBADE_CACHE to a larger disk, or choose a smaller size or fewer slices"

_Outcome = TypeVar("_Outcome")


class Picture(NamedTuple):
    """This describes one decoded picture: its sample, its file, its scale and its DICOM header."""

    sample: int  # the sample's index, which a volume's slices share
    facts: FileFacts
    scale: str
    scan: Scan | None


class Batch(NamedTuple):
    """A batch holds the decoded pictures of some samples.

    `problems` and `left_out` give the reason, by the sample's index, for each file that failed and
    each that holds no slice.
    """

    images: Pixels
    thumbnails: Pixels
    pictures: list[Picture]
    problems: dict[int, str]
    left_out: dict[int, str]
    reading: Reading
    doubts: list[str]


class _Spooled(NamedTuple):
    """This describes a decoded file whose pixels are in the temporary spool file."""

    offset: int
    channels: list[int]
    colourful: int
    pictures: list[Picture]
    scale: FileScale


def decode_all(
    samples: Sequence[Sample],
    size: int,
    channels: int | None,
    reading: Reading,
    *,
    fit: bool,
    progress: bool,
) -> Batch:
    """Return the samples' pictures, from the cache if it has them.

    With `fit`, deep pictures get ranges that are fitted to this set, in place of those in
    `reading`.
    """
    folder = None
    if samples and samples[0].array is None:
        folder = cache_folder() / "images" / _cache_key(samples, (size, channels, reading, fit))
        with suppress(OSError, ValueError, EOFError):  # absent or damaged: decode again
            cached = _read_cache(folder)
            # A file may have failed for a passing reason, such as a lack of memory, so retry it.
            retried = (_attempt(samples[index], size, reading) for index in cached.problems)
            if not any(isinstance(outcome, Decoded) for outcome in retried):
                return cached
    scratch: Any = None  # the system's temporary folder
    if folder and len(samples) * size * size > CACHE_ABOVE_BYTES:
        (scratch := folder.parent).mkdir(parents=True, exist_ok=True)
        check_room(scratch, len(samples) * size * size * 3, "decoding the images", _NO_ROOM)
    with tempfile.SpooledTemporaryFile(4 * CACHE_ABOVE_BYTES + 1, dir=scratch) as spool:
        decoder = _Decoder(samples, size, reading, spool, progress)
        decoder.run(fit)
        return decoder.assemble(channels, folder)


def own_size(samples: Sequence[Sample], reading: Reading) -> int:
    """Return the median longer side of a few samples, up to what pretrained networks take."""
    few = [samples[index] for index in spread(len(samples), _MEASURED)]
    outcomes = _in_parallel(partial(_attempt, size=THUMBNAIL, reading=reading), few)
    facts = [outcome.facts[0] for outcome in outcomes if isinstance(outcome, Decoded)]
    sides = [max(file.width, file.height) for file in facts] or [_LARGEST_OWN_SIZE]
    return int(np.clip(np.median(sides), 4, _LARGEST_OWN_SIZE))


class _Decoder:
    """The decoder writes pixels to a spool file first, and assembles the array afterwards.

    The number of pictures and of channels is known only after the last file.
    """

    def __init__(
        self, samples: Sequence[Sample], size: int, reading: Reading, spool: IO[bytes], bar: bool
    ) -> None:
        self._samples, self._size, self._reading, self._spool = samples, size, reading, spool
        self._bar, self._given = bar and can_draw_bar(), reading
        self._files: dict[int, _Spooled] = {}
        self._problems: dict[int, str] = {}
        self._left_out: dict[int, str] = {}

    def run(self, fit: bool) -> None:
        """Decode every wanted sample, then decode again those whose scale has since changed."""
        samples, slices = self._samples, self._reading.slices
        if slices:  # slices are chosen by their headers, so that the others are never decoded
            scans = dict(enumerate(_in_parallel(read_header, samples)))
            self._left_out = not_slices(samples, scans)
            scans = {index: scan for index, scan in scans.items() if index not in self._left_out}
            self._left_out |= surplus_slices(samples, scans, slices)
        wanted = [index for index in range(len(samples)) if index not in self._left_out]
        # A pilot sample estimates the set's ranges, so that few files or none are decoded twice.
        pilot = {wanted[index] for index in spread(len(wanted), _PILOT)}
        self._decode(sorted(pilot))
        self._fit(fit)
        self._decode([index for index in wanted if index not in pilot])
        scans = {index: file.pictures[0].scan for index, file in self._files.items()}
        self._left_out |= not_slices(samples, scans) | viewers_pictures(samples, scans)
        self._files = {
            index: self._files[index] for index in sorted(scans) if index not in self._left_out
        }
        for _ in range(2):  # a volume that proves not to be CT has levels only after one pass
            self._fit(fit)
            self._decode(
                [index for index, file in self._files.items() if file.scale.is_stale(self._reading)]
            )
        self._problems = dict(sorted(self._problems.items()))

    def _fit(self, anew: bool) -> None:
        """Update the scale from the files so far: fit it `anew`, or only extend a model's."""
        files = [file.scale for file in self._files.values()]
        self._reading = fitted(self._reading, files) if anew else extended(self._given, files)

    def _doubts(self) -> list[str]:
        named = [
            (tail(self._samples[index].path), file.scale) for index, file in self._files.items()
        ]
        return scale_doubts(self._reading, named, self._given.encodings is None)

    def _decode(self, indexes: list[int]) -> None:
        attempt = partial(_attempt, size=self._size, reading=self._reading)
        outcomes = _in_parallel(attempt, [self._samples[index] for index in indexes])
        shown = tqdm(indexes, "decoding", disable=not (self._bar and len(indexes) > _PILOT))
        for index, outcome in zip(shown, outcomes, strict=True):
            if isinstance(outcome, Decoded):
                self._files[index] = self._keep(index, outcome)
                continue
            self._files.pop(index, None)
            harmless = isinstance(outcome, NoPicture) and not self._samples[index].asked_for
            (self._left_out if harmless else self._problems)[index] = str(outcome)

    def _keep(self, index: int, decoded: Decoded) -> _Spooled:
        """Write a file's pixels to the spool, and return its record."""
        offset = self._spool.tell()
        for picture, thumbnail in zip(decoded.pictures, decoded.thumbnails, strict=True):
            self._spool.write(picture.tobytes() + thumbnail.tobytes())
        return _Spooled(
            offset,
            [3 if picture.ndim == 3 else 1 for picture in decoded.pictures],
            sum(map(_is_colourful, decoded.pictures)),
            [Picture(index, facts, decoded.scale, decoded.scan) for facts in decoded.facts],
            FileScale.of(decoded, self._reading),
        )

    def assemble(self, channels: int | None, folder: Path | None) -> Batch:
        """Return the batch. A large one is written to the cache `folder` and mapped from there."""
        pictures = [picture for file in self._files.values() for picture in file.pictures]
        colourful = sum(file.colourful for file in self._files.values())
        # A few annotated scans do not make a colour set.
        channels = channels or (3 if colourful > 0.05 * len(pictures) else 1)
        shape = len(pictures), self._size, self._size, channels
        small = len(pictures), THUMBNAIL, THUMBNAIL
        if folder is None or len(pictures) * self._size**2 <= CACHE_ABOVE_BYTES:
            images, thumbnails = np.empty(shape, np.uint8), np.empty(small, np.uint8)
            for row, (image, thumbnail) in enumerate(self._unspooled(channels)):
                images[row], thumbnails[row] = image, thumbnail
            reasons = self._problems, self._left_out
            return Batch(images, thumbnails, pictures, *reasons, self._reading, self._doubts())
        folder.mkdir(parents=True, exist_ok=True)
        check_room(folder, math.prod(shape) + math.prod(small), "the decoded images", _NO_ROOM)
        with (
            _writing(folder / "images.npy", shape) as images_file,
            _writing(folder / "thumbnails.npy", small) as thumbnails_file,
        ):
            for image, thumbnail in self._unspooled(channels):
                images_file.write(np.broadcast_to(image, shape[1:]).tobytes())
                thumbnails_file.write(thumbnail.tobytes())
        listed = [list(by_index.items()) for by_index in (self._problems, self._left_out)]
        facts = [pictures, *listed, asdict(self._reading), self._doubts()]
        write_text(folder / "files.json", json.dumps(facts))
        return _read_cache(folder)

    def _unspooled(self, channels: int) -> Iterator[tuple[Pixels, Pixels]]:
        """Yield each image, with `channels` channels or with one, and its thumbnail."""
        size = self._size
        for file in self._files.values():
            self._spool.seek(file.offset)
            for stored in file.channels:
                image = np.frombuffer(self._spool.read(size * size * stored), np.uint8)
                thumbnail = np.frombuffer(self._spool.read(THUMBNAIL**2), np.uint8)
                square = image.reshape(size, size, stored)
                square = with_channels(square, channels) if stored == 3 else square
                yield square, thumbnail.reshape(THUMBNAIL, THUMBNAIL)


@contextmanager
def _writing(path: Path, shape: tuple[int, ...]) -> Iterator[IO[bytes]]:
    """Give a file for an array's bytes, so that the array is never in memory as a whole."""
    with replacing(path) as whole, whole.open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        yield file


def _is_colourful(picture: Pixels) -> bool:
    if picture.ndim == 2:
        return False
    red, green, blue = picture[::2, ::2].astype(np.int16).transpose(2, 0, 1)
    return bool((np.maximum(np.abs(red - green), np.abs(green - blue)) > 16).mean() > 0.05)


def _attempt(sample: Sample, size: int, reading: Reading) -> Decoded | DataError:
    """Return the decoded sample, or the error that says why it failed.

    The error is a new one, so that no traceback keeps the file's content in memory.
    """
    try:
        return decode(sample, size, reading)
    except FileNotFoundError:
        return DataError("missing")
    except DataError as error:
        return type(error)(str(error))
    except ImportError:
        raise
    except Exception as error:  # decoders raise all kinds on damaged files
        return DataError(
            f"unreadable ({' '.join(str(error).split())[:400] or type(error).__name__})"
        )


def _in_parallel(
    work: Callable[[Sample], _Outcome], samples: Sequence[Sample]
) -> Iterator[_Outcome]:
    # Threads suffice: Pillow releases the GIL while it decodes and resizes.
    threads, waiting = min(usable_cores(), 16), deque[Future[_Outcome]]()
    with ThreadPoolExecutor(threads) as pool:
        for sample in samples:
            waiting.append(pool.submit(work, sample))
            if len(waiting) > _AHEAD * threads:  # Each may be a whole volume.
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _cache_key(samples: Sequence[Sample], settings: Any) -> str:
    """Return a hash of the settings, and of each file's path, size and last change."""
    key = hashlib.sha256(repr((_CACHE_FORMAT, settings)).encode())
    # Series depend on which files share a label and a split, but not on what those are called.
    kinds: dict[tuple[str, str, bool], int] = {}
    for sample in samples:
        kind = kinds.setdefault((sample.label, sample.split, sample.asked_for), len(kinds))
        key.update(os.fsencode(sample.path) + b"\0%d%d" % (kind, sample.asked_for))
        with suppress(OSError):
            key.update(repr(sample.stamp()).encode())
    return key.hexdigest()[:24]


def _read_cache(folder: Path) -> Batch:
    stored, problems, left_out, reading, doubts = json.loads((folder / "files.json").read_text())
    images, thumbnails = (np.load(folder / f"{name}.npy", "r") for name in ("images", "thumbnails"))
    pictures = [
        Picture(index, FileFacts(*facts), scale, scan and Scan(*scan))
        for index, facts, scale, scan in stored
    ]
    return Batch(
        images,
        thumbnails,
        pictures,
        dict(problems),
        dict(left_out),
        Reading.from_json(reading),
        doubts,
    )
