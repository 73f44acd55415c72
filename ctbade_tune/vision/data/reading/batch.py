"""Decoding many files in parallel; large sets go to a memory-mapped cache."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ctbade_tune.files import cache_folder, check_room, replacing, write_text
from ctbade_tune.terminal import can_draw_bar
from ctbade_tune.threads import usable_cores
from ctbade_tune.vision.data.imageset import THUMBNAIL, FileFacts, Pixels
from ctbade_tune.vision.data.reading.decoding import Decoded, decode, with_channels
from ctbade_tune.vision.data.reading.samples import DataError, Sample

CACHE_ABOVE_BYTES = 64 * 2**20
_CACHE_FORMAT = 1  # raise it when decoding changes
_CHUNK = 256


class Batch(NamedTuple):
    """The samples that could be decoded, and why the others, by their index, could not."""

    images: Pixels
    thumbnails: Pixels
    files: list[FileFacts]
    problems: dict[int, str]


def decode_all(samples: Sequence[Sample], size: int, channels: int | None, progress: bool) -> Batch:
    if len(samples) * size * size <= CACHE_ABOVE_BYTES:
        rgb = np.empty((len(samples), size, size, 3), np.uint8)
        batch, channels = _decode_into(rgb, samples, channels, progress)
        return batch._replace(images=with_channels(batch.images, channels))
    folder = cache_folder() / "images" / _cache_key(samples, size, channels)
    with suppress(OSError, ValueError, EOFError):  # absent or damaged: decode again
        return _read_cache(folder)
    folder.mkdir(parents=True, exist_ok=True)
    cure = "set CTBADE_CACHE to a larger disk, or choose a smaller size"
    check_room(folder.parent, len(samples) * size * size * 3, "decoding the images", cure)
    with tempfile.TemporaryFile(dir=folder) as scratch, replacing(folder / "images.npy") as partial:
        rgb = np.memmap(scratch, np.uint8, "w+", shape=(len(samples), size, size, 3))
        batch, channels = _decode_into(rgb, samples, channels, progress)
        shape = (len(batch.images), size, size, channels)
        with partial.open("wb") as file:
            header = {"descr": "|u1", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for first in range(0, shape[0], _CHUNK):
                file.write(with_channels(batch.images[first : first + _CHUNK], channels).tobytes())
    with replacing(folder / "thumbnails.npy") as partial:
        np.save(partial, batch.thumbnails)
    write_text(folder / "files.json", json.dumps([batch.files, list(batch.problems.items())]))
    return _read_cache(folder)


def _decode_into(
    rgb: Pixels, samples: Sequence[Sample], channels: int | None, progress: bool
) -> tuple[Batch, int]:
    thumbnails = np.empty((len(samples), THUMBNAIL, THUMBNAIL), np.uint8)
    files: list[FileFacts] = []
    problems, colourful = {}, 0
    shown = progress and can_draw_bar()
    outcomes = tqdm(
        _in_parallel(samples, rgb.shape[1]), "decoding", len(samples), disable=not shown
    )
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            problems[index] = outcome
            continue
        rgb[len(files)], thumbnails[len(files)] = outcome.rgb, outcome.thumbnail
        files.append(outcome.facts)
        colourful += _is_colourful(outcome.rgb)
    # A few annotated scans do not make a colour set.
    channels = channels or (3 if colourful > 0.05 * len(files) else 1)
    return Batch(rgb[: len(files)], thumbnails[: len(files)], files, problems), channels


def _is_colourful(rgb: Pixels) -> bool:
    red, green, blue = rgb[::2, ::2].astype(np.int16).transpose(2, 0, 1)
    return bool((np.maximum(np.abs(red - green), np.abs(green - blue)) > 16).mean() > 0.05)


def _in_parallel(samples: Sequence[Sample], size: int) -> Iterator[Decoded | str]:
    def attempt(sample: Sample) -> Decoded | str:
        try:
            return decode(sample, size)
        except FileNotFoundError:
            return "missing"
        except DataError as error:
            return str(error)
        except ImportError:
            raise
        except Exception as error:  # decoders raise all kinds on damaged files
            return f"unreadable ({' '.join(str(error).split())[:200] or type(error).__name__})"

    # Threads suffice: Pillow lets go of the interpreter while it decodes and resizes.
    with ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        for first in range(0, len(samples), _CHUNK):
            yield from pool.map(attempt, samples[first : first + _CHUNK])


def _cache_key(samples: Sequence[Sample], size: int, channels: int | None) -> str:
    key = hashlib.sha256(repr((_CACHE_FORMAT, size, channels)).encode())
    for sample in samples:
        key.update(os.fsencode(sample.path))
        with suppress(OSError):
            key.update(repr((sample.stamp(), os.access(sample.path, os.R_OK))).encode())
    return key.hexdigest()[:24]


def _read_cache(folder: Path) -> Batch:
    files, problems = json.loads((folder / "files.json").read_text())
    images, thumbnails = (np.load(folder / f"{n}.npy", "r") for n in ("images", "thumbnails"))
    return Batch(images, thumbnails, [FileFacts(*facts) for facts in files], dict(problems))
