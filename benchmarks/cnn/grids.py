"""What is recorded: for each task its images, its length, and a full grid of configurations."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

TABLES = Path(__file__).parent / "tables"


@dataclass(frozen=True)
class Grid:
    images: str
    size: int
    epochs: int
    levels: dict[str, list[Any]]
    transfer: str | None = None


RATES = [1e-4, 6e-4, 3e-3, 2e-2, 1e-1]

# No grid of 360 can give every parameter three values, so the tasks take turns.
GRIDS = {
    "phantoms": Grid("phantoms", 48, 16, {
        "lr": RATES, "width": [4, 10, 26], "depth": [2, 4], "batch_size": [16, 96],
        "augmentation": [0.0, 0.4, 1.0], "weight_decay": [1e-4, 1.0],
    }),
    "covid-xray": Grid("covid-xray", 48, 12, {
        "lr": RATES, "width": [4, 10, 26], "depth": [2, 3, 5], "batch_size": [16, 96],
        "augmentation": [0.1, 0.9], "optimizer": ["adamw", "sgd"],
    }),
    "pneumonia": Grid("pneumoniamnist-balanced", 28, 12, {
        "lr": RATES, "width": [4, 10, 26], "depth": [2, 4], "batch_size": [12, 32, 128],
        "augmentation": [0.1, 0.9], "dropout": [0.0, 0.7],
    }),
    "covid-ct": Grid("covid-ct", 48, 16, {
        "lr": RATES, "width": [4, 10, 26], "depth": [2, 4], "batch_size": [16, 96],
        "augmentation": [0.0, 0.4, 1.0], "label_smoothing": [0.0, 0.3],
    }),
    "breast": Grid("breastmnist", 28, 16, {
        "lr": RATES, "width": [4, 10, 26], "depth": [2, 4], "batch_size": [16, 96],
        "augmentation": [0.0, 0.4, 1.0], "optimizer": ["adamw", "sgd"],
    }),
    "transfer": Grid("covid-xray", 64, 8, {
        "lr": [5e-5, 3e-4, 2e-3, 1e-2, 5e-2], "frozen": [0.3, 0.45], "dropped": [0.35, 0.5],
        "batch_size": [16, 96], "augmentation": [0.2, 1.0], "weight_decay": [1e-4, 1.0],
        "dropout": [0.0, 0.7],
    }, transfer="scans"),
}  # fmt: skip
