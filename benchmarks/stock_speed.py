"""Measure what taking stock adds to indexing many images, in time and in memory.

Nothing is decoded. Each set has ten unused columns, and a second table of all its images.
"""

from __future__ import annotations

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.harness.tables import publish
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions
from ctbade_tune.vision.data.reading.call import Call
from ctbade_tune.vision.data.reading.index import Indexer
from ctbade_tune.vision.data.reading.stock.taking import take_stock
from ctbade_tune.vision.data.reading.trying import Trier

SIZES = 25_000, 100_000
HARMLESS = "age,sex,view,follow_up,width,height,spacing,date,scanner,kvp"

Measure = Callable[[Callable[[], Any]], tuple[Any, float]]


def write_set(folder: Path, count: int, is_clean: bool) -> None:
    """Write class folders and two tables. Unless it `is_clean`, patients and splits go unused."""
    rng, picture = np.random.default_rng(0), BytesIO()
    Image.fromarray(rng.integers(256, size=(8, 8), dtype=np.uint8)).save(picture, "PNG")
    labels = [f"file,label,{'patient' if is_clean else 'who'},{HARMLESS}"]
    others = [f"image,{'operator' if is_clean else 'part'}"]
    for n in range(count):
        who, (a, b, c) = n // 3, rng.integers(1000, size=3)
        label, stem = ("normal", "effusion")[who % 2], f"{who:08}_{n % 3:03}"
        (folder / "images" / label).mkdir(parents=True, exist_ok=True)
        (folder / (name := f"images/{label}/{stem}.png")).write_bytes(picture.getvalue())
        person = 20 + who * 7 % 70, "MF"[who // 2 % 2], ("PA", "AP")[a % 2], n % 3
        scan = 2000 + a, 2000 + b, c / 1000, f"2020-{1 + a % 12}-{1 + b % 28}", f"S{c % 5}", 120
        labels.append(",".join(map(str, [name, label, f"K{who}", *person, *scan])))
        others.append(f"{stem},{'abc'[a % 3] if is_clean else ('train', 'test')[who % 5 == 0]}")
    (folder / "labels.csv").write_text("\n".join(labels))
    (folder / "more.csv").write_text("\n".join(others))


def stages(source: Path, measure: Measure) -> tuple[float, float, float, int]:
    """Return the measures of indexing, taking stock and trying cures, and the warnings' number."""
    decoding, call = DecodeOptions(8, Reading()), Call.of(source)
    indexer = Indexer(decoding, ExitStack())
    index, indexing = measure(partial(indexer.index, call))
    paths = [str(own.path) for own in index.samples]
    data = SimpleNamespace(paths=paths, patients=[own.patient for own in index.samples], files=[])
    advice, stock = measure(partial(take_stock, call, index, data, decoding, draws_splits=True))
    warnings, trying = measure(lambda: list(Trier(indexer, call).warnings(advice)))
    return indexing, stock, trying, len(warnings)


def seconds(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def peak_bytes(work: Callable[[], Any]) -> tuple[Any, float]:
    tracemalloc.start()
    result, peak = work(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def main() -> None:
    rows = []
    for is_clean in True, False:
        with tempfile.TemporaryDirectory() as few, tempfile.TemporaryDirectory() as many:
            for folder, count in zip((few, many), SIZES, strict=True):
                write_set(Path(folder), count, is_clean)
            for kind, name in {"a label file": "labels.csv", "class folders": "images"}.items():
                indexing, stock, trying, warnings = stages(Path(many, name), seconds)
                small, large = (stages(Path(own, name), peak_bytes)[1] for own in (few, many))
                shares = f"{stock / indexing:.0%}", f"{trying / indexing:.0%}"
                name = f"{kind}, with {warnings} to name"
                rows.append([name, f"{indexing:.1f} s", *shares, f"{large / small:.1f}"])
    header = [f"{SIZES[1]:,} images", "indexing", "taking stock adds", "trying the cures adds"]
    header.append(f"the stock's peak memory, over that for {SIZES[0]:,}")
    publish("results.md", "stock-speed", header, rows)


if __name__ == "__main__":
    main()
