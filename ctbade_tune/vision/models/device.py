"""Every decision that depends on where a network runs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)
_Answer = TypeVar("_Answer")
_SHARE_FOR_DATA = 0.25  # of the free memory; the rest is for the network


@dataclass(frozen=True)
class Device:
    where: torch.device
    half: torch.dtype | None = None  # of training steps; scores are always in single precision

    @classmethod
    def choose(cls, wanted: str | None, mixed_precision: bool = False) -> Device:
        """By default CUDA, MPS or the CPU, whichever this process has."""
        where = _best_present() if wanted is None else _usable(wanted)
        return cls(where, _native_half(where) if mixed_precision else None)

    @property
    def layout(self) -> torch.memory_format:
        """Channels-last about halves the time of a small convolution on a CPU.

        On MPS it makes the backward pass of batch normalisation crash or go wrong.
        """
        return torch.contiguous_format if self.where.type == "mps" else torch.channels_last

    @property
    def fuses_optimizers(self) -> bool:
        return self.where.type in ("cpu", "cuda")

    def place(self, network: _Module) -> _Module:
        return network.to(self.where).to(memory_format=self.layout)

    def send(self, values: Tensor | np.ndarray) -> Tensor:
        """Copy from the host. With CUDA, the host goes on without waiting for the copy."""
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        if self.where.type == "cuda":
            return tensor.pin_memory().to(self.where, non_blocking=True)
        return tensor.to(self.where)

    def batch(self, stored: Tensor | np.ndarray) -> Tensor:
        """(N, H, W, C) as (N, C, H, W) floats: bytes in [0, 1], other numbers as they are."""
        tensor = stored if isinstance(stored, Tensor) else self.send(stored)
        if tensor.ndim != 4:
            return tensor.float()
        floats = tensor.permute(0, 3, 1, 2).to(torch.float32, memory_format=self.layout)
        # Not in place, which torch 2.6 cannot export.
        return floats / 255 if tensor.dtype == torch.uint8 else floats

    def autocast(self) -> AbstractContextManager[Any]:
        return torch.autocast(self.where.type, self.half) if self.half else nullcontext()

    def scaler(self) -> torch.amp.GradScaler:
        """Small gradients vanish in float16 unless scaled. bfloat16 has the range for them."""
        return torch.amp.GradScaler("cuda", enabled=self.half == torch.float16)

    def has_room_for(self, size: int) -> bool:
        """Whether data of so many bytes should stay on the device. A CPU's already is there."""
        if self.where.type == "cuda":
            free = torch.cuda.mem_get_info(self.where)[0] + torch.cuda.memory_reserved(self.where)
            free -= torch.cuda.memory_allocated(self.where)
        elif self.where.type == "mps":
            free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        else:
            return False
        return bool(size <= _SHARE_FOR_DATA * free)

    def inference_batch(self, size: int) -> int:
        """On a CPU, batches whose features outgrow the cache run at half the speed."""
        return max(100_352 // size**2, 1) if self.where.type == "cpu" else 64

    def persist(self, work: Callable[[], _Answer], relieve: Callable[[], bool]) -> _Answer:
        """Run `work`, and again each time that memory runs out and `relieve` finds a way."""
        while True:
            try:
                return work()
            except RuntimeError as error:
                if not _is_out_of_memory(error):
                    raise
                if not relieve():
                    raise MemoryError(
                        f"{self.where} is out of memory even for the smallest batch; choose a "
                        "smaller network or image size, fewer workers, or another device"
                    ) from error
            # Only here has the traceback let go of the failed attempt's tensors.
            if self.where.type in ("cuda", "mps"):
                getattr(torch, self.where.type).empty_cache()

    def in_parts(self, work: Callable[[slice], _Answer], count: int, at_once: int) -> list[_Answer]:
        """`work` on each slice of `count` items, in smaller slices once memory has run out."""
        answers: list[_Answer] = []
        done = 0

        def halve() -> bool:
            nonlocal at_once
            at_once = min(at_once, count - done) // 2
            return at_once > 0

        def advance() -> None:
            nonlocal done
            answers.append(work(slice(done, min(done + at_once, count))))
            done += at_once

        while done < count:
            self.persist(advance, halve)
        return answers


def _best_present() -> torch.device:
    apple = "mps" if torch.backends.mps.is_available() else "cpu"
    return torch.device("cuda" if torch.cuda.is_available() else apple)


def _usable(wanted: str) -> torch.device:
    try:
        return torch.empty(0, device=wanted).device
    except (RuntimeError, AssertionError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"device={wanted!r} is not usable ({reason}); leave it out") from None


def _native_half(where: torch.device) -> torch.dtype | None:
    """Only where the hardware computes in it: an emulated one is slower than float32."""
    if where.type == "cuda":
        generation = torch.cuda.get_device_capability(where)[0]
        return torch.bfloat16 if generation >= 8 else torch.float16 if generation == 7 else None
    # Private, but the only way to ask in the oldest torch that we support.
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.bfloat16 if where.type == "cpu" and has_bfloat16() else None


def _is_out_of_memory(error: RuntimeError) -> bool:
    """MPS, cuBLAS and cuDNN raise plain errors for it."""
    words = "out of memory", "_ALLOC_FAILED", "DEVICE_ALLOCATION_FAILED"
    return isinstance(error, torch.OutOfMemoryError) or any(each in str(error) for each in words)
