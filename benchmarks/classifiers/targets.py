"""Volumes, findings, grades and values, by the command at its defaults. Leave the machine idle.

Name some rows to run only those. Each is published as it ends, and the others stay.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

from benchmarks.classifiers.command import run_images
from benchmarks.harness.paths import CACHE, SHARED
from benchmarks.harness.tables import publish
from ctbade_tune.results.report.scores import figure, heading_of, layout_of

SECONDS, SEED = 600, 0
HEADER = ["set", "figure", "ours", "untuned", "for comparison", "seconds"]


class Task(NamedTuple):
    source: str
    flags: str
    comparison: str


TASKS = {
    "vesselmnist3d": Task("medmnist/vesselmnist3d.npz", "", "0.930, the benchmark's best"),
    "vesselmnist3d, 64 voxels": Task("medmnist/vesselmnist3d_64.npz", "", "0.966, Raptor"),
    "nodule-stacks": Task("nodule-stacks.npz", "", "0.680, the head"),
    "knee-xray": Task("knee-xray/manifest.csv", "--target grade", "0.649, the head"),
    "chest-findings": Task("chest-findings/manifest.csv", "--target findings", "0.680, the head"),
    "fundus": Task("fundus/manifest.csv", "--target findings", "0.760, the head"),
    "fetal-head": Task(
        "fetal-head/manifest.csv",
        "--target value --column label=circumference_mm",
        "14.9, the head",
    ),
    "chest-findings, age": Task(
        "chest-findings/manifest.csv", "--target value --column label=age", "7.8, the head"
    ),
}


def measure(name: str) -> list[object]:
    task, folder = TASKS[name], CACHE / "classifiers" / "targets" / name.replace(", ", "-")
    flags = *task.flags.split(), f"--time-limit={SECONDS}", f"--seed={SEED}"
    metrics, seconds, _ = run_images(folder, SHARED / "data" / task.source, *flags)
    headline = layout_of(metrics).headline
    untuned = figure(metrics["baselines"].get("untuned", {}), headline).split()[0]
    ours = figure(metrics["test"], headline)
    return [name, heading_of(headline), ours, untuned, task.comparison, f"{seconds:.0f}"]


if __name__ == "__main__":
    for wanted in sys.argv[1:] or TASKS:
        row = measure(wanted)
        publish("results.md", "targets", HEADER, [row if own == wanted else [own] for own in TASKS])
