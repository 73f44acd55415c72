"""The time limit and the memory on whole scans of 200 slices of 512 px. Leave the machine idle.

The scans are phantoms, enlarged and stored as NIfTI files in Hounsfield units. Name some counts to
run only those.
"""

from __future__ import annotations

import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.classifiers.command import run_images
from benchmarks.harness.paths import CACHE
from benchmarks.harness.tables import publish
from ctbade_tune.vision.data.phantoms import draw_scan
from ctbade_tune.vision.data.stacks import stretch

LIMITS = {100: 600, 1000: 1200}  # These are the seconds for each number of scans.
DRAWN, SLICES, SIDE = 50, 200, 512
HEADER = ["scans", "voxels", "seconds", "peak memory", "trials", "test AUC"]


def write_scan(folder: Path, number: int) -> None:
    path = folder / ("clear" if number % 2 else "sick") / f"scan{number}.nii.gz"
    if not path.exists():
        rng = np.random.default_rng(number)
        scan = draw_scan(rng, rng.uniform(-1, 1, 4), number % 2 == 0, DRAWN)
        units = scan[stretch(len(scan), SLICES)].astype(np.int16) * 7 - 1024
        for axis in 1, 2:
            units = units.repeat(SIDE // scan.shape[axis], axis)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = folder.with_name(path.name)
        nibabel.save(nibabel.Nifti1Image(units.T, np.diag([-0.7, -0.7, 1.5, 1])), unfinished)
        unfinished.rename(path)


def measure(count: int) -> list[object]:
    folder = CACHE / "classifiers" / f"scans-{count}"
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(write_scan, folder / "scans"), range(count)))
    metrics, seconds, peak = run_images(folder, "scans", f"--time-limit={LIMITS[count]}")
    shutil.rmtree(folder / "cache")
    return [
        f"{count:,}",
        f"{count * SLICES * SIDE**2 / 1e9:.1f} billion",
        f"{seconds:.0f} of {LIMITS[count]}",
        f"{peak:.1f} GiB",
        metrics["search"]["trials"],
        f"{metrics['test']['auc']:.3f}",
    ]


if __name__ == "__main__":
    for wanted in map(int, sys.argv[1:] or LIMITS):
        rows = [measure(own) if own == wanted else [f"{own:,}"] for own in LIMITS]
        publish("results.md", "scan-scaling", HEADER, rows)
