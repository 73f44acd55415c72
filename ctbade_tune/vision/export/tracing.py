"""Tracing turns a network into a graph of torch's operators, which runs without its code."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.networks import Shape
from ctbade_tune.vision.models.randomness import seeded


def probe_images(shape: Shape) -> Pixels:
    """Return three dissimilar cases, on which a copy of a model must agree with it."""
    noise = np.random.default_rng(0).integers(256, size=shape.of_a_case, dtype=np.int16)
    ramp = np.broadcast_to(np.linspace(0, 255, shape.size, dtype=np.float32)[:, None], noise.shape)
    return np.stack([noise, ramp, (noise + ramp.swapaxes(-3, -2)) / 4]).astype(np.uint8)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


@contextmanager
def quietly() -> Iterator[None]:
    """Silence torch's exporters, which warn of their internals and print failed graphs."""
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()), seeded(0), torch.no_grad():
        warnings.simplefilter("ignore")
        yield


def trace(module: nn.Module, batch: Tensor) -> ExportedProgram:
    """Trace for any batch size, or for one image where the code fixes it, as `len(x)` does.

    Unlike `torch.jit.trace`, this refuses a branch on the pixels and does not fix it in silence.
    """
    with suppress(Exception):  # An error that is not about the batch size is raised again below.
        any_size = ({0: Dim.DYNAMIC},)
        program = torch.export.export(module, (batch,), dynamic_shapes=any_size, strict=False)
        if all(float(sizes.upper) == math.inf for sizes in program.range_constraints.values()):
            return program
    return torch.export.export(module, (batch[:1],), strict=False)


def takes_one_image(program: ExportedProgram) -> bool:
    [name] = program.graph_signature.user_inputs
    node = next(node for node in program.graph.nodes if node.name == name)
    return isinstance(node.meta["val"].shape[0], int)
