"""The trainer beside a plain ImageFolder loop, and reading 20,000 files, in CPU time."""

from __future__ import annotations

import argparse
import os
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import datasets
from torchvision.transforms import v2

from benchmarks.harness.paths import SHARED
from benchmarks.harness.tables import publish
from ctbade_tune.vision import ImageTrainer, audit_images, load_images
from ctbade_tune.vision.kinds.scratch import scratch_network

XRAY = SHARED / "data" / "covid-xray"
EPOCHS, MANY = 3, 20_000


def plain_loop(trainer: ImageTrainer) -> None:
    """The same network, images and augmentation, as most tutorials would write it."""
    size = trainer.data.size
    transform = v2.Compose([
        v2.Grayscale(), v2.Resize((size, size)), v2.RandomHorizontalFlip(),
        v2.RandomAffine(10, (0.05, 0.05), (0.9, 1.1)), v2.ColorJitter(0.05, 0.15),
        v2.ToImage(), v2.ToDtype(torch.float32, scale=True),
    ])  # fmt: skip
    files = datasets.ImageFolder(XRAY, transform)
    loader = DataLoader(
        torch.utils.data.Subset(files, trainer.splits.folds[0][0]), 32, shuffle=True
    )
    network = scratch_network(trainer.defaults, 1, size, 2)
    optimizer = torch.optim.AdamW(network.parameters())
    for _ in range(EPOCHS):
        for images, labels in loader:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(images), labels).backward()
            optimizer.step()


def training_speed() -> None:
    """The trainer's time includes its validation passes; the plain loop makes none."""
    trainer = ImageTrainer(XRAY, max_epochs=EPOCHS)
    trainer({"depth": 1, "width": 1})  # torch warms up
    rates = []
    for loop in (lambda: trainer({}), lambda: plain_loop(trainer)):
        started = time.process_time()
        loop()
        rates.append(EPOCHS * len(trainer.splits.folds[0][0]) / (time.process_time() - started))
    header = ["`ImageTrainer`, images/s", "`ImageFolder` loop, images/s", "ratio"]
    row = [f"{rates[0]:.0f}", f"{rates[1]:.0f}", f"{rates[0] / rates[1]:.1f}"]
    publish("results.md", "training-speed", header, [row])


def write_many(root: Path) -> None:
    """Twenty different crops of each X-ray, as JPEG files."""
    rng, sources = np.random.default_rng(0), sorted(XRAY.glob("*/*.png"))
    for source in sources:
        (root / source.parent.name).mkdir(parents=True, exist_ok=True)
        picture = Image.open(source).convert("L")
        for copy, (left, top) in enumerate(rng.integers(0, 40, (MANY // len(sources), 2))):
            crop = picture.crop((left, top, left + 184, top + 184))
            crop.save(root / source.parent.name / f"{source.stem}-{copy}.jpg")


def reading_speed() -> None:
    with tempfile.TemporaryDirectory() as folder:
        root, os.environ["CTBADE_CACHE"] = Path(folder, "images"), f"{folder}/cache"
        write_many(root)
        marks = [time.process_time()]
        for _ in range(2):
            data = load_images(root, 96)
            marks.append(time.process_time())
        audit_images(data)
        marks.append(time.process_time())
        tracemalloc.start()
        data = load_images(root, 96)
        held = tracemalloc.get_traced_memory()[0] / (data.images.nbytes + data.thumbnails.nbytes)
    first, again, audit = np.diff(marks)
    header = ["images", "first read", "from the cache", "audit", "memory held, of the pixels' size"]
    cells = [
        f"{first:.1f} s",
        f"{again:.1f} s ({again / first:.0%})",
        f"{audit:.1f} s",
        f"{held:.0%}",
    ]
    publish("results.md", "reading-speed", header, [[f"{len(data):,}", *cells]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--profile", action="store_true", help="list the trainer's costliest operators"
    )
    if parser.parse_args().profile:
        profiled = ImageTrainer(XRAY, max_epochs=1)
        with torch.profiler.profile() as profile:
            profiled({})
        print(profile.key_averages().table(sort_by="self_cpu_time_total", row_limit=12))
    else:
        training_speed()
        reading_speed()
