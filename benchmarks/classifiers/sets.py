"""The seven sets of real images."""

from __future__ import annotations

from pathlib import Path

from benchmarks.harness.paths import SHARED

SETS = {
    "head-ct": "head-ct",
    "covid-ct": "covid-ct",
    "breast": "medmnist/breastmnist.npz",
    "covid-xray": "covid-xray",
    "knee-xray": "knee-xray/manifest.csv",
    "lung-nodules": "lung-nodules.npz",
    "pneumonia": "medmnist/pneumoniamnist-balanced.npz",
}


def source_of(name: str) -> Path:
    return SHARED / "data" / SETS[name]
