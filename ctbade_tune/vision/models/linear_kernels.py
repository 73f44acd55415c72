"""This module gives a transformer's linear layers faster kernels on AMD's processors.

torch multiplies matrices with MKL, which leaves AVX-512 unused there. oneDNN uses it, in the same
precision.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_FEWEST_TOKENS = 16  # With fewer, converting them costs more than it saves.


class OneDnnLinear(TorchFunctionMode):
    """In this mode, which holds for one thread, oneDNN applies linear layers to tokens."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if func is functional.linear and args and _suits(tokens := args[0]):
            return func(tokens.contiguous().to_mkldnn(), *args[1:], **kwargs or {}).to_dense()
        return func(*args, **kwargs or {})


def _suits(tokens: torch.Tensor) -> bool:
    is_plain = tokens.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return is_plain and tokens.ndim == 3 and tokens.shape[1] >= _FEWEST_TOKENS


@cache
def _gains() -> bool:
    if torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512":
        with suppress(OSError):
            return "AuthenticAMD" in Path("/proc/cpuinfo").read_text()
    return False


def fast_linear_layers(where: torch.device) -> AbstractContextManager[Any]:
    """Return the context in which to predict on this device, without gradients."""
    return OneDnnLinear() if where.type == "cpu" and _gains() else nullcontext()
