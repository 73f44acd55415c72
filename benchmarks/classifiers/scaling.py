"""The time limit and the memory, up to 20,000 images. Leave the machine idle."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time

from PIL import Image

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
    env = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    command = ["-m", "ctbade_tune", "images", "images", "--out", "run", f"--time-limit={SECONDS}"]
    started = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, *command], cwd=folder, env=env | {"CTBADE_CACHE": str(folder)}
    )
    usage, seconds = os.wait4(process.pid, 0)[2], time.monotonic() - started
    metrics = json.loads((folder / "run" / "metrics.json").read_text())
    figures = metrics["search"]["trials"], f"{metrics['test']['auc']:.3f}"
    return [
        f"{count:,}",
        f"{seconds:.0f} of {SECONDS}",
        f"{usage.ru_maxrss / 2**20:.1f} GiB",
        *figures,
    ]


if __name__ == "__main__":
    header = ["synthetic images", "seconds", "peak memory", "trials", "test AUC"]
    publish("results.md", "scaling", header, map(measure, COUNTS))
