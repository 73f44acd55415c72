"""Print how many images a second the trainer takes on one device, beside a plain DataLoader loop.

Both sides train the same network on the same generated images, with AdamW, batches of one size and
the same precision. The trainer's time includes building its network and its validation passes. The
loop makes none, and its loader's workers are running before the clock starts. Nothing is fetched.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchvision import models
from torchvision.transforms import v2

from ctbade_tune.threads import usable_cores
from ctbade_tune.vision import ImageSet, ImageTrainer, draw_phantoms
from ctbade_tune.vision.kinds.scratch import scratch_network
from ctbade_tune.vision.models.device import Device

PARAMS = {"optimizer": "adamw", "batch_size": 32}


class Augmented(Dataset):
    """These are a set's images, augmented one at a time as most tutorials do it."""

    def __init__(self, data: ImageSet, channels: int) -> None:
        self._images, self._labels = torch.tensor(data.images).permute(0, 3, 1, 2), data.labels
        self._channels = channels
        self._transform = v2.Compose([
            v2.RandomHorizontalFlip(), v2.RandomAffine(10, (0.05, 0.05), (0.9, 1.1)),
            v2.ColorJitter(0.05, 0.15), v2.ToDtype(torch.float32, scale=True),
        ])  # fmt: skip

    def __getitem__(self, row: int) -> tuple[Tensor, int]:
        image = self._transform(self._images[row])
        return image.expand(self._channels, -1, -1), int(self._labels[row])


def plain_loop(network: nn.Module, loader: DataLoader, epochs: int, device: Device) -> None:
    network.to(device.where).train()
    optimizer, scaler = torch.optim.AdamW(network.parameters()), device.scaler()
    for _ in range(epochs):
        for images, labels in loader:
            images = images.to(device.where, non_blocking=True)
            labels = labels.to(device.where, non_blocking=True)
            optimizer.zero_grad()
            with device.autocast():
                loss = nn.functional.cross_entropy(network(images), labels)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()


def seconds_of(work: Callable[[], object], device: Device) -> float:
    """Time the second of two runs, since the first chooses kernels and fills caches."""
    work()
    device.synchronize()
    started = time.perf_counter()
    work()
    device.synchronize()
    return time.perf_counter() - started


def rates(
    data: ImageSet, is_resnet: bool, epochs: int, workers: int, device: Device
) -> tuple[float, float]:
    """Return the images a second of the trainer and of the plain loop."""
    options = {"max_epochs": epochs, "device": str(device.where)}
    if is_resnet:
        # Without a cache the trainer augments at every step, as the loop does.
        trainer = ImageTrainer(data, backbone=models.resnet18(), cache_gb=0, **options)
        params, network = PARAMS | {"frozen": 0.0}, models.resnet18(num_classes=2)
    else:
        trainer, params = ImageTrainer(data, **options), PARAMS
        network = scratch_network(trainer.defaults, data.channels, data.size, 2)
    rows = trainer.splits.folds[0][0].tolist()
    loader = DataLoader(
        torch.utils.data.Subset(Augmented(data, 3 if is_resnet else data.channels), rows),
        PARAMS["batch_size"],
        shuffle=True,
        drop_last=len(rows) % PARAMS["batch_size"] == 1,  # Batch norm needs two images.
        num_workers=workers,
        persistent_workers=workers > 0,
        pin_memory=device.where.type == "cuda",
    )
    ours = seconds_of(partial(trainer, params), device)
    plain = seconds_of(partial(plain_loop, network, loader, epochs, device), device)
    return epochs * len(rows) / ours, epochs * len(rows) / plain


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="by default the best one here")
    parser.add_argument("--images", type=int, help="by default 3000, or 300 on a CPU")
    parser.add_argument("--size", type=int, help="pixels a side; by default 224, or 64 on a CPU")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--workers", type=int, help="of the loader; by default up to 8, 0 on a CPU")
    given = parser.parse_args(arguments)
    try:
        device = Device.choose(given.device, mixed_precision=True)
    except ValueError as error:
        parser.error(str(error))
    count, size, workers = (3000, 224, min(usable_cores() - 1, 8))
    if not device.is_accelerator:
        count, size, workers = 300, 64, 0
    data = draw_phantoms(given.images or count, given.size or size)
    workers = workers if given.workers is None else given.workers
    print(
        f"{device.description}, {device.half or torch.float32}: {len(data.images)} images of "
        f"{data.size} px, {given.epochs} epochs, {workers} loader workers"
    )
    print(f"{'images a second':<24}{'ImageTrainer':>14}{'DataLoader loop':>18}{'ratio':>8}")
    for name, is_resnet in (("from scratch", False), ("fine-tuning ResNet-18", True)):
        ours, plain = rates(data, is_resnet, given.epochs, workers, device)
        print(f"{name:<24}{ours:>14.0f}{plain:>18.0f}{ours / plain:>8.2f}", flush=True)


if __name__ == "__main__":
    main()
