"""The time limit and the memory, up to 20,000 images. Leave the machine idle."""

from __future__ import annotations

import shutil

from PIL import Image

from benchmarks.classifiers.command import run_images
from benchmarks.harness.paths import CACHE
from benchmarks.harness.tables import publish
from ctbade_tune.vision import draw_phantoms

COUNTS, SIZE, SECONDS = (5_000, 20_000), 128, 300


def measure(count: int) -> list[object]:
    folder = CACHE / "classifiers" / f"scaling-{count}"
    shutil.rmtree(folder, ignore_errors=True)
    data = draw_phantoms(count, SIZE)
    for at, (image, label) in enumerate(zip(data.images, data.labels, strict=True)):
        (own := folder / "images" / data.classes[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image[..., 0]).save(own / f"patient{at // 2}_{at}.png", compress_level=1)
    metrics, seconds, peak = run_images(folder, "images", f"--time-limit={SECONDS}")
    figures = metrics["search"]["trials"], f"{metrics['test']['auc']:.3f}"
    return [f"{count:,}", f"{seconds:.0f} of {SECONDS}", f"{peak:.1f} GiB", *figures]


if __name__ == "__main__":
    header = ["synthetic images", "seconds", "peak memory", "trials", "test AUC"]
    publish("results.md", "scaling", header, map(measure, COUNTS))
