"""Finds what the user's module takes and where its features are, by watching it run.

Medical networks, such as torchxrayvision's and MONAI's, often take one channel and end in a
classifier.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models.networks import Normalise, Recolour
from ctbade_tune.vision.models.pretrained import staging
from ctbade_tune.vision.models.pretrained.chain import Call, calls_of
from ctbade_tune.vision.models.pretrained.libraries import Preprocessing

# These packages train all their networks on one scale. torchxrayvision's is -1024 to 1024.
_SCALES = {"torchxrayvision": Preprocessing([0.5], [1 / 2048])}


class Inspected(NamedTuple):
    """Holds a module's stages, the first of which normalises, and what was assumed to find them.

    Attributes:
        by_watching: The stages were found by running the module, and not listed by the user.
    """

    stages: list[nn.Module]
    assumptions: list[str]
    by_watching: bool = False


class _FirstOutput(nn.Module):
    """Gives the first output of a module that gives several, as MONAI's ViT does."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, pixels: Tensor) -> Any:
        return self.network(pixels)[0]


def image_half(module: nn.Module) -> nn.Module:
    """Return the image encoder of an open_clip model, or any other module as it is."""
    visual = getattr(module, "visual", None)
    return visual if isinstance(visual, nn.Module) and hasattr(module, "encode_image") else module


def inspected(
    parts: Sequence[nn.Module], is_whole: bool, stated: Preprocessing | None, pixels: Tensor
) -> Inspected:
    """Return the stages of a module that is given as `parts`, which run one after another.

    If `is_whole`, the one part is the module itself, which is split here if it has a classifier.
    `pixels` are three different images or more, from 0 to 1.
    """
    network = image_half(parts[0]) if is_whole else nn.Sequential(*parts)
    parts, size = [network] if is_whole else parts, pixels.shape[2]
    known = stated or _declared(network, size)
    channels = input_channels(network, known or Preprocessing(), size)
    first = _first_stage(known or Preprocessing(), channels)
    batch, assumptions = first(pixels), []
    stages, classifier = _watched(network, batch, is_whole)
    if classifier and stages:
        assumptions.append(
            f"its last linear layer, {classifier.name}, is taken for a classifier and left out. "
            "To keep that layer, wrap the module in an nn.Sequential"
        )
    elif classifier:
        assumptions.append(
            f"the {classifier.module.out_features} outputs of its last linear layer are taken for "
            "its features. If that layer is a classifier, replace it by nn.Identity()"
        )
    if not known and (channels != 3 or stages):
        assumptions.append(
            "its preprocessing is unknown, so pixels from 0 to 1 get ImageNet's mean and "
            "deviation. For others, give the module the attributes `mean` and `std`"
        )
    if channels not in (1, 3):
        assumptions.append(f"each of its {channels} input channels gets the grey image")
    listed = stages or staging.with_maps(parts, batch[:2], tokens=False)
    return Inspected([first, *listed], assumptions, bool(stages))


def input_channels(network: nn.Module, preprocessing: Preprocessing, size: int) -> int:
    """Return how many channels the network runs on, and three if it takes colour as well."""
    first = (layer.in_channels for layer in network.modules() if isinstance(layer, nn.Conv2d))
    likely = next(first, 3)
    for channels in dict.fromkeys([3, likely, 1]):
        with suppress(Exception), torch.no_grad():  # The user's code may raise anything.
            network(_first_stage(preprocessing, channels)(_black_and_white(size)))
            return channels
    return likely  # The error that follows is then about the real cause, and not the channels.


def _first_stage(preprocessing: Preprocessing, channels: int) -> Normalise:
    if channels == 3:
        return Normalise(preprocessing.mean, preprocessing.std)
    return Recolour(*preprocessing.for_channels(channels))


def _black_and_white(size: int) -> Tensor:
    images = torch.zeros(2, 3, size, size)
    images[:, :, size // 2 :] = 1
    return images


def _declared(network: nn.Module, size: int) -> Preprocessing | None:
    """Return the preprocessing that a part of the network is known to need.

    It is None if the user's code around that part scales the pixels itself.
    """
    for part in network.modules():
        known = _needed_by(part)
        if known and (part is network or _passes_pixels_on(network, known, size)):
            return known
    return None


def _needed_by(part: Any) -> Preprocessing | None:
    mean, std = getattr(part, "image_mean", None), getattr(part, "image_std", None)
    if mean is not None and std is not None:  # open_clip sets these on its image encoder.
        return Preprocessing(mean, std)
    packages = (kind.__module__.partition(".")[0] for kind in type(part).__mro__)
    return next((_SCALES[package] for package in packages if package in _SCALES), None)


def _passes_pixels_on(network: nn.Module, preprocessing: Preprocessing, size: int) -> bool:
    """Return whether the network's first convolution gets the pixels on the scale they came in."""
    first = _first_stage(preprocessing, input_channels(network, preprocessing, size))
    batch = first(_black_and_white(size))
    with suppress(Exception):
        calls = calls_of(network, batch.clone())
        got = next(c.input.tensor for c in calls if c.input and isinstance(c.module, nn.Conv2d))
        return torch.allclose(torch.stack(got.aminmax()), torch.stack(batch.aminmax()), rtol=0.2)
    return False


def _watched(
    network: nn.Module, batch: Tensor, may_split: bool
) -> tuple[list[nn.Module], Call | None]:
    """Return the stages that end in the network's features, and the call of its classifier.

    There are no stages if the network is to run as it is, or cannot be watched, like TorchScript.
    """
    with suppress(Exception), torch.no_grad():
        calls = calls_of(network, batch[:1].clone())
        classifier = _classifier(calls, batch)
        if may_split and classifier:
            return staging.stages_before(calls, classifier, batch), classifier
        if may_split and isinstance(network(batch[:1].clone()), tuple | list):
            return staging.stages_of(_FirstOutput(network), batch), None
        return [], classifier
    return [], None


def _classifier(calls: list[Call], batch: Tensor) -> Call | None:
    """Return the last call with weights, if it is a linear layer that alone decides the output.

    The layers of a squeeze-and-excitation block can come last too, but the image bypasses them.
    """
    weighted = [call for call in calls if [*call.module.parameters(recurse=False)]]
    last = weighted[-1] if len(weighted) > 1 else None
    if not (last and isinstance(last.module, nn.Linear) and last.input):
        return None
    if last.input.tensor.ndim != 2:
        return None
    with last.module.register_forward_hook(lambda _, __, output: torch.ones_like(output)):
        one, other = (calls_of(calls[0].module, image[None].clone())[0] for image in batch[:2])
    if one.output and other.output and torch.equal(one.output.tensor, other.output.tensor):
        return last
    return None
