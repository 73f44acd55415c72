"""Pretrained networks, cut into stages so that any number of the first can be frozen."""

from __future__ import annotations

import copy
import hashlib
import os
import re
import runpy
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from ctbade_tune.core.checks import check_among
from ctbade_tune.vision.models.backbone_rules import BackboneRules
from ctbade_tune.vision.models.networks import Network, Normalise, pooled
from ctbade_tune.vision.models.randomness import seeded

BackboneSource: TypeAlias = str | nn.Module

_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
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


def is_torchvision(source: BackboneSource) -> bool:
    return isinstance(source, str) and ":" not in source


class Backbone:
    """A torchvision name, a module, or "file.py:function" or "module:function" that makes one."""

    def __init__(
        self,
        source: BackboneSource,
        size: int,
        weights: str | os.PathLike[str] | None = None,
        download: bool = True,
    ) -> None:
        self.name = source if isinstance(source, str) else type(source).__name__
        self.own = not is_torchvision(source)
        with seeded(0):
            model = (
                _own_module(source)
                if self.own
                else _torchvision(self.name, download and not weights)
            )
            if weights:
                _load_weights(model, weights)
        mean, std = getattr(model, "mean", _IMAGENET_MEAN), getattr(model, "std", _IMAGENET_STD)
        self._usual = self._published = mean, std
        if not self.own:
            self._published = _statistics(self.name, weights)
        self._body, self._last_norm = _stages_of(model), _last_norm(model)
        self.stages, self.rules = self._staged(BackboneRules()), BackboneRules.version
        try:
            self._widths = _widths_of(self.stages, size)
        except (RuntimeError, AttributeError, TypeError) as error:
            raise ValueError(
                f"backbone {self.name!r} must map (N, 3, {size}, {size}) images to one tensor of "
                f"features, but failed: {error}"
            ) from None

    def cut_at(self, frozen: float) -> int:
        """How many stages a frozen share stands for, the normalisation included."""
        return 1 + round(frozen * (len(self.stages) - 1))

    def cut_within(self, count: int) -> int:
        """The most stages, up to `count`, whose output is one tensor."""
        return max((end for end in self._widths if end <= count), default=0)

    def kept(self, dropped: float) -> int:
        """How many stages stay without that share of the last: the normalisation, and one more.

        Saved models are rebuilt by this rule: a change to it needs a new model format.
        """
        count = max(len(self.stages) - round(dropped * (len(self.stages) - 1)), 2)
        return next(end for end in self._widths if end >= min(count, len(self.stages)))

    def network(self, classes: int, params: Mapping[str, Any]) -> Network:
        kept = self.kept(params.get("dropped", 0))
        stages = list(copy.deepcopy(self.stages[:kept]))
        return Network(stages, self._widths[kept], classes, params)

    def runs_in_half(self, size: int) -> bool:
        """Some operators refuse mixed types, so the user's own module is tried."""
        try:
            if self.own:
                with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
                    self.stages(_blank(size)[:1])
        except (RuntimeError, TypeError):
            return False
        return True

    def digest(self) -> str:
        digest = hashlib.sha256()
        for tensor in self.stages.state_dict().values():
            digest.update(tensor.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]

    def under(self, rules: BackboneRules) -> Backbone:
        """As those rules cut it. That is this very object, unless they make it differently."""
        if rules.version == self.rules:
            return self
        other = copy.copy(self)
        other.stages, other.rules = self._staged(rules), rules.version
        return self if other.digest() == self.digest() else other

    def _staged(self, rules: BackboneRules) -> nn.Sequential:
        first = Normalise(*(self._published if rules.published_statistics else self._usual))
        body = list(self._body)
        if rules.last_norm and self._last_norm:
            body[-1] = nn.Sequential(body[-1], _PooledNorm(self._last_norm))
        return nn.Sequential(first, *body).eval()


class _PooledNorm(nn.Module):
    """A LayerNorm that belongs after the pooling, done before it so that Grad-CAM has a map."""

    def __init__(self, norm: nn.LayerNorm) -> None:
        super().__init__()
        self.weight, self.bias, self.eps = norm.weight, norm.bias, norm.eps

    def forward(self, features: Tensor) -> Tensor:
        means = features.mean((2, 3), keepdim=True)
        centre = means.mean(1, keepdim=True)
        variance = (means - centre).square().mean(1, keepdim=True)
        scale = self.weight.view(-1, 1, 1) * (variance + self.eps).rsqrt()
        return (features - centre) * scale + self.bias.view(-1, 1, 1)


def _blank(size: int) -> Tensor:
    """In the layout that training has."""
    return torch.zeros(2, size, size, 3).permute(0, 3, 1, 2)


def _widths_of(stages: nn.Sequential, size: int) -> dict[int, int]:
    """The number of features after each count of stages that gives one tensor."""
    widths, output = {}, _blank(size)
    with torch.no_grad():
        for count, stage in enumerate(stages, 1):
            output = stage(output)
            if isinstance(output, torch.Tensor) or count == len(stages):
                widths[count] = pooled(output).shape[1]
    return widths


def _own_module(source: BackboneSource) -> nn.Module:
    module: Any = source
    if isinstance(source, str):
        place, _, name = source.rpartition(":")
        try:
            found = runpy.run_path(place) if place.endswith(".py") else vars(import_module(place))
            make = found[name]
        except (OSError, ImportError, KeyError) as error:
            raise ValueError(f"cannot find the backbone {source!r}: {error!r}") from None
        module = make()
    if not isinstance(module, nn.Module):
        raise TypeError(f"a backbone must be a name or a torch module, got {module!r:.200}")
    return copy.deepcopy(module).cpu().float()


def _torchvision(name: str, download: bool) -> nn.Module:
    from torchvision import models

    check_among(
        "backbone", name, [m for m in models.list_models(models) if m.startswith(_FAMILIES)]
    )
    try:
        model: nn.Module = models.get_model(name, weights="DEFAULT" if download else None)
    except OSError as error:
        url = models.get_model_weights(name).DEFAULT.url
        raise ValueError(
            f"cannot download the weights of {name} ({error}); fetch {url} elsewhere and give "
            "the file as weights= (--weights)"
        ) from None
    return model


def _statistics(
    name: str, file: str | os.PathLike[str] | None
) -> tuple[Sequence[float], Sequence[float]]:
    """The mean and deviation of the published weights that `file` is, or else of the default."""
    from torchvision import models

    published = models.get_model_weights(name)
    wanted = published.DEFAULT.transforms()
    for weights in published if file else ():
        other = weights.transforms()
        if (other.mean, other.std) != (wanted.mean, wanted.std) and _is_from(weights.url, file):
            return other.mean, other.std
    return wanted.mean, wanted.std


def _is_from(url: str, file: Any) -> bool:
    """A published file's name ends in the start of its checksum."""
    with open(file, "rb") as opened:
        checksum = hashlib.file_digest(opened, "sha256").hexdigest()
    return checksum.startswith(url.removesuffix(".pth").rpartition("-")[2])


def _load_weights(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """The file's own classifier is not needed, so it may have any number of classes."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise
    except Exception:
        state = None
    state = state.get("state_dict", state) if isinstance(state, Mapping) else None
    if not isinstance(state, Mapping):
        raise ValueError(f"{path} is not a file of weights; save one by torch.save(m.state_dict())")
    # DataParallel's prefix, and the dotted names in torchvision's published DenseNet files.
    renamed = {
        re.sub(r"(denselayer\d+\.[a-z]+)\.(\d)", r"\1\2", key.removeprefix("module.")): tensor
        for key, tensor in state.items()
    }
    body = {key: tensor for key, tensor in renamed.items() if not key.startswith(_HEADS)}
    norm = {key: tensor for key, tensor in renamed.items() if key.startswith(_CONVNEXT_NORM)}
    # Where the file's whole classifier was replaced, those keys are a linear layer's.
    if _last_norm(model) and all(tensor.ndim == 1 for tensor in norm.values()):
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


def _last_norm(model: Any) -> nn.LayerNorm | None:
    """ConvNeXt keeps the norm of its features in its classifier."""
    if _family(model) != "ConvNeXt" or not isinstance(model.classifier, nn.Sequential):
        return None
    first = next(iter(model.classifier), None)
    return first if isinstance(first, nn.LayerNorm) else None


def _stages_of(model: Any) -> list[nn.Module]:
    """An `nn.Sequential`'s children are its stages; a module of unknown build is one stage."""
    family = _family(model)
    if family == "ResNet":
        stem = nn.Sequential(model.conv1, model.bn1, model.relu, model.maxpool)
        return [stem, *model.layer1, *model.layer2, *model.layer3, *model.layer4]
    if family == "RegNet":
        return [model.stem, *(block for stage in model.trunk_output for block in stage)]
    if family and family.lower().startswith(_FAMILIES):
        groups = [list(part) if type(part) is nn.Sequential else [part] for part in model.features]
        stages = [stage for group in groups for stage in group]
        if family == "DenseNet":  # its last activation is in `forward`
            stages[-1] = nn.Sequential(stages[-1], nn.ReLU())
        return stages
    return list(model) if isinstance(model, nn.Sequential) else [model]
