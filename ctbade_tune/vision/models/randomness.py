"""`seeded` seeds torch for one block, without disturbing the host's random state."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the CPU and `device` for the block, and restore their random states after it.

    On CUDA, cuDNN also keeps to deterministic algorithms for the block. Some other CUDA kernels,
    such as the backward pass of bilinear resizing, still add in a varying order.
    """
    kind = device.type if device else "cpu"
    devices = [device] if device and kind != "cpu" else []
    with (
        torch.random.fork_rng(devices, device_type=kind if devices else "cuda"),
        _deterministic_cudnn() if kind == "cuda" else nullcontext(),
    ):
        torch.default_generator.manual_seed(seed)
        if kind == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        elif kind == "mps":
            torch.mps.manual_seed(seed)
        yield


@contextmanager
def _deterministic_cudnn() -> Iterator[None]:
    # `cudnn.flags` would also reset every setting that it is not given, such as TF32.
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.benchmark
    cudnn.deterministic, cudnn.benchmark = True, False
    try:
        yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before
