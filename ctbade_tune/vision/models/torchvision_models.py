"""Builds torchvision's networks by name, and finds their weights, statistics and stages."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ctbade_tune.core.checks import check_among

_FAMILIES = (
    "resne",
    "wide_resnet",
    "regnet",
    "efficientnet",
    "mobilenet",
    "densenet",
    "convnext",
    "vgg",
)
_HEADS = ("fc.", "classifier.")
_CONVNEXT_NORM = "classifier.0."


class PooledNorm(nn.Module):
    """Apply a LayerNorm of pooled features before the pooling, so that Grad-CAM has a map."""

    def __init__(self, norm: nn.LayerNorm) -> None:
        super().__init__()
        self.weight, self.bias, self.eps = norm.weight, norm.bias, norm.eps

    def forward(self, features: Tensor) -> Tensor:
        means = features.mean((2, 3), keepdim=True)
        centre = means.mean(1, keepdim=True)
        variance = (means - centre).square().mean(1, keepdim=True)
        scale = self.weight.view(-1, 1, 1) * (variance + self.eps).rsqrt()
        return (features - centre) * scale + self.bias.view(-1, 1, 1)


def torchvision_model(name: str, download: bool) -> nn.Module:
    from torchvision import models

    try:
        known = [listed for listed in models.list_models(models) if listed.startswith(_FAMILIES)]
        check_among("backbone", name, known)
    except ValueError as error:
        raise ValueError(f"{error}; or a hub name such as timm/resnet18.a1_in1k") from None
    try:
        model: nn.Module = models.get_model(name, weights="DEFAULT" if download else None)
    except OSError as error:
        url = models.get_model_weights(name).DEFAULT.url
        raise ValueError(
            f"cannot download the weights of {name} ({error}); fetch {url} elsewhere and give "
            "the file as weights= (--weights)"
        ) from None
    return model


def published_statistics(
    name: str, file: str | os.PathLike[str] | None
) -> tuple[Sequence[float], Sequence[float]]:
    """Return the mean and deviation of the published weights in `file`, or else the default's."""
    from torchvision import models

    published = models.get_model_weights(name)
    wanted = published.DEFAULT.transforms()
    for weights in published if file else ():
        other = weights.transforms()
        if (other.mean, other.std) != (wanted.mean, wanted.std) and _is_from(weights.url, file):
            return other.mean, other.std
    return wanted.mean, wanted.std


def _is_from(url: str, file: Any) -> bool:
    """Return whether the file is the one at the URL, whose name ends in part of its checksum."""
    with open(file, "rb") as opened:
        checksum = hashlib.file_digest(opened, "sha256").hexdigest()
    return checksum.startswith(url.removesuffix(".pth").rpartition("-")[2])


def read_weights(path: str | os.PathLike[str]) -> Mapping[str, Tensor]:
    """Return the tensors in a safetensors file or a torch file, without running any code in it."""
    try:
        if os.fspath(path).endswith(".safetensors"):
            from safetensors.torch import load_file

            return load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise
    except Exception:
        state = None
    state = state.get("state_dict", state) if isinstance(state, Mapping) else None
    if not isinstance(state, Mapping):
        raise ValueError(f"{path} is not a file of weights; save one by torch.save(m.state_dict())")
    return state


def load_weights(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Load the file's weights into the model, except its classifier, which may be of any size."""
    state = read_weights(path)
    # This undoes DataParallel's prefix, and the dotted names in torchvision's DenseNet files.
    renamed = {
        re.sub(r"(denselayer\d+\.[a-z]+)\.(\d)", r"\1\2", key.removeprefix("module.")): tensor
        for key, tensor in state.items()
    }
    body = {key: tensor for key, tensor in renamed.items() if not key.startswith(_HEADS)}
    norm = {key: tensor for key, tensor in renamed.items() if key.startswith(_CONVNEXT_NORM)}
    # Where the file's whole classifier was replaced, those keys are a linear layer's.
    if last_norm(model) and all(tensor.ndim == 1 for tensor in norm.values()):
        body |= norm
    try:
        missing, unexpected = model.load_state_dict(body, strict=False)
        misfits = [key for key in missing if not key.startswith(_HEADS)] + unexpected
    except RuntimeError as error:
        misfits = str(error).split("\n\t")[1:]
    if misfits:
        raise ValueError(f"the weights in {path} are for another network; see {misfits[0]!r:.200}")


def _family(model: nn.Module) -> str | None:
    return type(model).__name__ if type(model).__module__.startswith("torchvision") else None


def last_norm(model: Any) -> nn.LayerNorm | None:
    """Return the norm of the features that a ConvNeXt keeps in its classifier, or None."""
    if _family(model) != "ConvNeXt" or not isinstance(model.classifier, nn.Sequential):
        return None
    first = next(iter(model.classifier), None)
    return first if isinstance(first, nn.LayerNorm) else None


def listed_stages(model: Any) -> list[nn.Module]:
    """Return a torchvision model's blocks, an `nn.Sequential`'s children, or else the model."""
    family = _family(model)
    if family == "ResNet":
        stem = nn.Sequential(model.conv1, model.bn1, model.relu, model.maxpool)
        return [stem, *model.layer1, *model.layer2, *model.layer3, *model.layer4]
    if family == "RegNet":
        return [model.stem, *(block for stage in model.trunk_output for block in stage)]
    if family and family.lower().startswith(_FAMILIES):
        groups = [list(part) if type(part) is nn.Sequential else [part] for part in model.features]
        stages = [stage for group in groups for stage in group]
        if family == "DenseNet":  # Its last activation is a function in `forward`.
            stages[-1] = nn.Sequential(stages[-1], nn.ReLU())
        return stages
    return list(model) if isinstance(model, nn.Sequential) else [model]
