"""`Device` makes every decision that depends on where a network runs."""

from __future__ import annotations

import os
import re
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
_BUILDS = "https://pytorch.org/get-started/locally/"


@dataclass(frozen=True)
class Device:
    """A device is where networks run, with the precision, layout and batches that suit it."""

    where: torch.device
    half: torch.dtype | None = None  # of training steps; scores are always in single precision

    @classmethod
    def choose(cls, wanted: str | None, mixed_precision: bool = False) -> Device:
        """Return the wanted device, or by default the first that exists of CUDA, MPS and the CPU.

        Raises:
            ValueError: if this process cannot run on it. The message gives the cause and a cure.
        """
        where = _usable(_best_present() if wanted is None else wanted)
        return cls(where, _native_half(where) if mixed_precision else None)

    @property
    def description(self) -> str:
        """This is the name for a reader, such as "cpu", "mps" or "cuda:0 (NVIDIA L4, 22 GB)"."""
        if self.where.type != "cuda":
            return self.where.type
        index = torch.cuda.current_device() if self.where.index is None else self.where.index
        return f"cuda:{index} ({torch.cuda.get_device_name(index)}, {self.memory_gb:.0f} GB)"

    @property
    def is_accelerator(self) -> bool:
        return self.where.type != "cpu"

    @property
    def memory_gb(self) -> float:
        """This is the accelerator's total memory in units of 2**30 bytes, or 0.0 for a CPU."""
        if self.where.type == "cuda":
            return float(torch.cuda.get_device_properties(self.where).total_memory / 2**30)
        return torch.mps.recommended_max_memory() / 2**30 if self.where.type == "mps" else 0.0

    def synchronize(self) -> None:
        """Wait until the device has done its queued work, as a timing must."""
        if self.where.type == "cuda":
            torch.cuda.synchronize(self.where)
        elif self.where.type == "mps":
            torch.mps.synchronize()

    @property
    def layout(self) -> torch.memory_format:
        """Images and weights are channels-last, which about halves a small convolution's CPU time.

        They are contiguous on MPS, where channels-last makes the backward pass of batch
        normalisation crash or go wrong.
        """
        return torch.contiguous_format if self.where.type == "mps" else torch.channels_last

    @property
    def fuses_optimizers(self) -> bool:
        return self.where.type in ("cpu", "cuda")

    def place(self, network: _Module) -> _Module:
        network = network.to(self.where)
        if not any(isinstance(layer, nn.Conv3d) for layer in network.modules()):
            return network.to(memory_format=self.layout)
        in_3d = torch.channels_last_3d if self.layout == torch.channels_last else self.layout
        for layer in network.modules():  # torch has no one layout for 2D and 3D weights.
            if isinstance(layer, nn.Conv2d | nn.Conv3d):
                layer.to(memory_format=in_3d if isinstance(layer, nn.Conv3d) else self.layout)
        return network

    def send(self, values: Tensor | np.ndarray) -> Tensor:
        """Copy host values to the device. With CUDA, the host does not wait for the copy."""
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        if self.where.type == "cuda":
            return tensor.pin_memory().to(self.where, non_blocking=True)
        return tensor.to(self.where)

    def batch(self, stored: Tensor | np.ndarray) -> Tensor:
        """Return (N, H, W, C) images as (N, C, H, W) floats, with bytes scaled to [0, 1]."""
        tensor = stored if isinstance(stored, Tensor) else self.send(stored)
        if tensor.ndim != 4:
            return tensor.float()
        floats = tensor.permute(0, 3, 1, 2).to(torch.float32, memory_format=self.layout)
        # Not in place, which torch 2.6 cannot export.
        return floats / 255 if tensor.dtype == torch.uint8 else floats

    def autocast(self) -> AbstractContextManager[Any]:
        return torch.autocast(self.where.type, self.half) if self.half else nullcontext()

    def scaler(self) -> torch.amp.GradScaler:
        """Return a gradient scaler, enabled only for float16, in which small gradients vanish."""
        return torch.amp.GradScaler("cuda", enabled=self.half == torch.float16)

    def has_room_for(self, size: int) -> bool:
        """Return whether `size` bytes of data should be kept in an accelerator's memory."""
        if self.where.type == "cuda":
            free = torch.cuda.mem_get_info(self.where)[0] + torch.cuda.memory_reserved(self.where)
            free -= torch.cuda.memory_allocated(self.where)
        elif self.where.type == "mps":
            free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        else:
            return False
        return bool(size <= _SHARE_FOR_DATA * free)

    def inference_batch(self, size: int) -> int:
        """Return how many images of `size` pixels a side to predict at once.

        On a CPU, batches whose features outgrow the cache run at half the speed.
        """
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
        """Run `work` on slices of `count` items, and on smaller ones once memory has run out."""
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


def _best_present() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def _usable(wanted: str) -> torch.device:
    try:
        where = torch.device(wanted)
    except (RuntimeError, TypeError):
        raise ValueError(
            f"device={wanted!r} is not the name of a device; write 'cuda' or 'cuda:0' for an "
            "NVIDIA GPU, 'mps' for an Apple one, or 'cpu', or leave it out for the best one here"
        ) from None
    if where.type == "cuda":
        return _usable_cuda(where)
    if where.type == "mps" and not torch.backends.mps.is_available():
        raise _refusal(
            where,
            "this process has no MPS, which needs an Apple GPU, a recent macOS and a build of "
            "torch for them",
            "leave the device out",
        )
    try:
        return torch.empty(0, device=where).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise _refusal(where, _first_sentence(error), "leave the device out") from None


def _usable_cuda(where: torch.device) -> torch.device:
    """Return the GPU with its index. No kernel runs, so this takes none of the GPU's memory."""
    if not torch.cuda.is_available():
        raise _refusal(where, *_why_no_cuda())
    index = torch.cuda.current_device() if where.index is None else where.index
    if index > 0 and index >= (count := torch.cuda.device_count()):
        seen = "one GPU, cuda:0" if count == 1 else f"{count} GPUs, cuda:0 to cuda:{count - 1}"
        raise _refusal(where, f"this process sees {seen}{_visibility()}", "choose one that it sees")
    major, minor = torch.cuda.get_device_capability(index)
    targets = [] if torch.version.hip else torch.cuda.get_arch_list()
    if targets and not any(_runs_on(target, major, minor) for target in targets):
        raise _refusal(
            where,
            f"{torch.cuda.get_device_name(index)} has compute capability {major}.{minor}, and "
            f"torch {torch.__version__} has kernels only for {', '.join(targets)}",
            f"install {_build_for(major, minor)} from {_BUILDS}",
        )
    return torch.device("cuda", index)


def _why_no_cuda() -> tuple[str, str]:
    """Return the cause of CUDA's absence, and its cure."""
    if not torch.backends.cuda.is_built():
        cause = f"torch {torch.__version__} was built without CUDA"
        return cause, f"install a CUDA build from {_BUILDS}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return f"every GPU is hidden{_visibility()}", "unset that variable"
    cause = "torch finds no GPU"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        cause += f" ({_first_sentence(error)})"
    return cause + _visibility(), (
        f"check that nvidia-smi lists a GPU and a driver for CUDA {torch.version.cuda} or later "
        "(a container needs --gpus)"
    )


def _visibility() -> str:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return "" if listed is None else f", with CUDA_VISIBLE_DEVICES={listed!r}"


def _runs_on(target: str, major: int, minor: int) -> bool:
    """Return whether code built for `target`, such as sm_80, runs at this compute capability."""
    if not (parts := re.fullmatch(r"(sm|compute)_(\d+)(\d)[a-z]?", target)):
        return True  # A GPU is not refused over a name that we cannot read.
    # Machine code (sm) serves the rest of its generation, and PTX (compute) every later GPU.
    is_late_enough = (major, minor) >= (int(parts[2]), int(parts[3]))
    return is_late_enough and (parts[1] == "compute" or major == int(parts[2]))


def _build_for(major: int, minor: int) -> str:
    if (major, minor) < (7, 5):
        return "a build for CUDA 12.6 (cu126), which serves compute capabilities from 5.0,"
    return "a build for CUDA 12.8 or later" if major >= 10 else "the latest CUDA build"


def _refusal(where: torch.device, cause: str, cure: str) -> ValueError:
    return ValueError(
        f"device={str(where)!r} is not usable: {cause}; {cure}, or run on the CPU with "
        "device='cpu' (--device cpu)"
    )


def _first_sentence(error: Exception) -> str:
    return re.split(r"\.\s|\n", str(error).strip())[0][:200]


def _native_half(where: torch.device) -> torch.dtype | None:
    """Return the hardware's own half precision, if any: an emulated one is slower than float32."""
    if where.type == "cuda":
        generation = torch.cuda.get_device_capability(where)[0]
        return torch.bfloat16 if generation >= 8 else torch.float16 if generation == 7 else None
    # Private, but the only way to ask in the oldest torch that we support.
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.bfloat16 if where.type == "cpu" and has_bfloat16() else None


def _is_out_of_memory(error: RuntimeError) -> bool:
    """Recognise a lack of memory, for which MPS, cuBLAS and cuDNN raise plain errors."""
    words = "out of memory", "_ALLOC_FAILED", "DEVICE_ALLOCATION_FAILED"
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)
