"""Pretrained networks, cut into stages so that any number of the first can be frozen."""

from __future__ import annotations

import copy
import hashlib
import os
import runpy
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from ctbade_tune.vision.models import torchvision_models
from ctbade_tune.vision.models.backbone_rules import BackboneRules
from ctbade_tune.vision.models.networks import Network, Normalise, Recolour, pooled
from ctbade_tune.vision.models.pretrained import libraries, staging
from ctbade_tune.vision.models.pretrained.libraries import Blueprint, Preprocessing
from ctbade_tune.vision.models.randomness import seeded

BackboneSource: TypeAlias = str | nn.Module

# Attention is ruined at the rates that suit convolutions with batch normalisation.
_RATE_OF_TRANSFORMERS = 0.05


def is_own(source: BackboneSource) -> bool:
    """Whether it is the user's code, which a saved model cannot bring with it."""
    return not isinstance(source, str) or (":" in source and not _is_folder(source))


def _is_only_a_folder(name: str) -> bool:
    from torchvision import models

    return _is_folder(name) and name not in models.list_models()


def _is_folder(name: str) -> bool:
    return (Path(name).expanduser() / "config.json").is_file()


class Backbone:
    """From a name of torchvision's or of the hub, a model's folder, a module, or a function that
    makes one, as "file.py:function" or "module:function".

    With a `blueprint`, or without `download`, a named one has random weights.
    """

    def __init__(
        self,
        source: BackboneSource,
        size: int,
        weights: str | os.PathLike[str] | None = None,
        download: bool = True,
        blueprint: Blueprint | None = None,
    ) -> None:
        self.name = source if isinstance(source, str) else type(source).__name__
        self.own, self.blueprint, self.size = not blueprint and is_own(source), blueprint, size
        with seeded(0):
            model, self._published = self._made(source, weights, download)
        # The parts alone are kept, since a classifier can be most of a network.
        self._listed = torchvision_models.listed_stages(model.eval())
        self._last_norm = torchvision_models.last_norm(model)
        self._of_library = model if libraries.library_of(model) else None
        stated = {name: getattr(model, name) for name in ("mean", "std") if hasattr(model, name)}
        self._stated = Preprocessing(**stated) if stated else None
        self.stage_rate = 1.0
        self._resized: dict[int, Backbone | None] = {}
        self._cut(BackboneRules())

    def _made(
        self, source: BackboneSource, weights: str | os.PathLike[str] | None, download: bool
    ) -> tuple[nn.Module, Preprocessing | None]:
        name = self.name
        if self.blueprint:
            channels = self.blueprint["channels"]  # the statistics are among the saved weights
            blank = Preprocessing([0.0] * channels, [1.0] * channels, list(range(channels)))
            return libraries.rebuild(self.blueprint, self.size), blank
        # A plain word is torchvision's, as it always was, unless that has no such network.
        if not self.own and (Path(name).name != name or _is_only_a_folder(name)):
            if weights:
                raise ValueError(f"{name} brings its own weights; leave weights={weights!r} out")
            model, preprocessing, blueprint = libraries.load(name, self.size)
            self.blueprint = blueprint | {"channels": len(preprocessing.mean)}
            return model, preprocessing
        if self.own:
            model = _own_module(source)
        else:
            model = torchvision_models.torchvision_model(name, download and not weights)
        if weights:
            torchvision_models.load_weights(model, weights)
        if self.own:
            return model, None
        return model, Preprocessing(*torchvision_models.published_statistics(name, weights))

    def _cut(self, rules: BackboneRules) -> None:
        try:
            with seeded(0):
                self.stages, self.rules = nn.Sequential(*self._staged(rules)).eval(), rules.version
                self.widths = _widths_of(self.stages, self.size)
                self._digest: str | None = None
        except (RuntimeError, AttributeError, TypeError, AssertionError, ValueError) as error:
            raise ValueError(
                f"backbone {self.name!r} must map (N, 3, {self.size}, {self.size}) images to one "
                f"tensor of features, but failed: {error}. It may need another size (--size)"
            ) from None

    def _staged(self, rules: BackboneRules) -> list[nn.Module]:
        pixels = torch.rand(3, self.size, self.size, 3).permute(0, 3, 1, 2)
        if rules.by_watching and (model := self._of_library) is not None:
            first = Recolour(
                *(self._published or self._stated or libraries.preprocessing_of(model))
            )
            stages = staging.stages_of(libraries.Features(model), first(pixels))
            norms = (nn.modules.batchnorm._BatchNorm, nn.GroupNorm)
            attends = not any(isinstance(layer, norms) for layer in model.modules())
            self.stage_rate = _RATE_OF_TRANSFORMERS if attends else 1.0
            return [first, *stages]
        published = self._published if rules.published_statistics else None
        mean, std, _ = published or self._stated or Preprocessing()
        normalise, stages, self.stage_rate = Normalise(mean, std), list(self._listed), 1.0
        if rules.last_norm and self._last_norm:
            stages[-1] = nn.Sequential(stages[-1], torchvision_models.PooledNorm(self._last_norm))
        if rules.by_watching and self.own:
            stages = staging.with_maps(stages, normalise(pixels[:2]), tokens=False)
        return [normalise, *stages]

    @property
    def library(self) -> str:
        """The package that builds it again."""
        return str(self.blueprint["library"]) if self.blueprint else "torchvision"

    def cut_at(self, frozen: float) -> int:
        """How many stages a frozen share stands for, the normalisation included."""
        return 1 + round(frozen * (len(self.stages) - 1))

    def cut_within(self, count: int) -> int:
        """The most stages, up to `count`, whose output is one tensor."""
        return max((end for end in self.widths if end <= count), default=0)

    def kept(self, dropped: float) -> int:
        """How many stages stay without that share of the last: the normalisation, and one more.

        Saved models are rebuilt by this rule: a change to it needs a new model format.
        """
        count = max(len(self.stages) - round(dropped * (len(self.stages) - 1)), 2)
        return next(end for end in self.widths if end >= min(count, len(self.stages)))

    def network(self, classes: int, params: Mapping[str, Any]) -> Network:
        kept = self.kept(params.get("dropped", 0))
        stages = list(copy.deepcopy(self.stages[:kept]))
        network = Network(stages, self.widths[kept], classes, params)
        network.stage_rate = self.stage_rate
        return network

    @cached_property
    def runs_in_half(self) -> bool:
        """Some operators refuse mixed types, so all but torchvision's are tried."""
        try:
            if self.own or self.blueprint:
                with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
                    self.stages(_blank(self.size)[:1])
        except (RuntimeError, TypeError):
            return False
        return True

    def digest(self) -> str:
        if self._digest is None:
            digest = hashlib.sha256()
            for tensor in self.stages.state_dict().values():
                digest.update(tensor.cpu().contiguous().numpy().tobytes())
            self._digest = digest.hexdigest()[:16]
        return self._digest

    def at(self, size: int) -> Backbone:
        """With the same weights, for images of that size; or itself, if it takes no other."""
        if size != self.size and size not in self._resized:
            other, self._resized[size] = copy.copy(self), None
            other.size, other._resized = size, {}
            with suppress(ValueError):
                other._cut(BackboneRules())
                self._resized[size] = other
        return self._resized.get(size) or self

    def under(self, rules: BackboneRules) -> Backbone:
        """As those rules cut it. That is this very object, unless they make it differently."""
        if rules.version == self.rules:
            return self
        other = copy.copy(self)
        other._cut(rules)
        return self if other.digest() == self.digest() else other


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
