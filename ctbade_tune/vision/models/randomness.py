"""Seeding torch for one block, without disturbing the host's random state."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    kind = device.type if device else "cpu"
    devices = [device] if device and kind != "cpu" else []
    with torch.random.fork_rng(devices, device_type=kind if devices else "cuda"):
        torch.default_generator.manual_seed(seed)
        if kind == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        elif kind == "mps":
            torch.mps.manual_seed(seed)
        yield
