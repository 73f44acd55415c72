"""A pretrained network is cut into stages, so that any number of the first can be frozen."""

from __future__ import annotations

import copy
import hashlib
import logging
import os
import runpy
from collections.abc import Iterable, Mapping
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
from ctbade_tune.vision.models.pretrained import hub, libraries, modules, staging
from ctbade_tune.vision.models.pretrained.libraries import Blueprint, Loaded, Preprocessing
from ctbade_tune.vision.models.pretrained.pooling import attention_pooling
from ctbade_tune.vision.models.randomness import seeded

BackboneSource: TypeAlias = str | nn.Module

# Attention is ruined at the rates that suit convolutions with batch normalisation.
_RATE_OF_TRANSFORMERS = 0.05
_MISFITS = (RuntimeError, AttributeError, TypeError, AssertionError, ValueError, LookupError)

_log = logging.getLogger("ctbade_tune")


def is_own(source: BackboneSource) -> bool:
    """Return whether the source is the user's code, which a saved model cannot bring with it."""
    if not isinstance(source, str):
        return True
    return ":" in source and not (hub.is_hub_name(source) or _is_folder(source))


def _is_only_a_folder(name: str) -> bool:
    from torchvision import models

    return _is_folder(name) and name not in models.list_models()


def _is_folder(name: str) -> bool:
    folder = Path(name).expanduser()
    return any((folder / file).is_file() for file in (hub.CONFIG, hub.CLIP_CONFIG))


class Backbone:
    """A backbone is a pretrained network as a row of stages, of which the first normalises.

    The source is a torchvision name, a hub name, a model's folder, a module, or a function that
    makes a module, as "file.py:function" or "module:function". With a `blueprint`, or for a
    torchvision name without `download`, the weights are random, to be replaced by saved ones.

    Attributes:
        own: The source is the user's code, which a saved model must be given again.
        blueprint: This JSON data builds a network of timm or transformers again without its files.
        loads_by_name: Its name alone brings back its weights, from the hub or from a folder.
        size: The stages take images of this many pixels a side.
        rules: This is the version of the `BackboneRules` that cut it.
        stages: They map images from 0 to 1, grey or in colour, to features.
        widths: This gives the number of features after each count of stages that gives one tensor.
        stage_rate: The stages learn at this share of the head's learning rate.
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
            loaded = self._made(source, weights, download)
        model, self._published, self.blueprint = loaded[:3]
        self._loaded_size, self.loads_by_name = size, bool(self.blueprint and not weights)
        # The parts alone are kept, since a classifier can be most of a network.
        self._listed = torchvision_models.listed_stages(model.eval())
        self._is_whole = self._listed == [model]
        self._last_norm = torchvision_models.last_norm(model)
        self._of_library = loaded if libraries.library_of(model) else None
        stated = {name: getattr(model, name) for name in ("mean", "std") if hasattr(model, name)}
        self._stated = Preprocessing(**stated) if stated else None
        self.stage_rate = 1.0
        self._cut(BackboneRules())
        if download:  # A saved model drew these warnings when it was trained.
            for assumption in self._assumptions:
                _log.warning("backbone %r: %s", self.name, assumption)

    def _made(
        self, source: BackboneSource, weights: str | os.PathLike[str] | None, download: bool
    ) -> Loaded:
        name = self.name
        if self.blueprint:
            channels = self.blueprint["channels"]  # The statistics are among the saved weights.
            blank = Preprocessing([0.0] * channels, [1.0] * channels, list(range(channels)))
            return Loaded(libraries.rebuild(self.blueprint, self.size), blank, self.blueprint)
        # A name without a slash is torchvision's, unless only a folder has that name.
        if not self.own and (Path(name).name != name or _is_only_a_folder(name)):
            return libraries.load(name, self.size, weights)
        if self.own:
            model = _own_module(source)
        else:
            model = torchvision_models.torchvision_model(name, download and not weights)
        if weights:
            torchvision_models.load_weights(model, weights)
        if self.own:
            return Loaded(model)
        return Loaded(model, Preprocessing(*torchvision_models.published_statistics(name, weights)))

    def _cut(self, rules: BackboneRules) -> None:
        self.rules, self._rules = rules.version, rules
        self._digest: str | None = None
        self._resized: dict[int, Backbone | None] = {}
        self._assumptions: list[str] = []
        # These name the rules that change what the backbone does but none of its weights.
        self._digest_marks: list[str] = []
        try:
            with seeded(0):
                self.stages = nn.Sequential(*self._staged(rules)).eval()
                self.widths = _widths_of(self.stages, self.size)
        except _MISFITS as error:
            cure = "It may need another size (--size)"
            if any(isinstance(m, nn.Conv3d) for part in self._listed for m in part.modules()):
                cure = "It is built for volumes; give a 2-D network, which will see their slices"
            raise ValueError(
                f"backbone {self.name!r} must map (N, 3, {self.size}, {self.size}) images to one "
                f"tensor of features, but failed: {error}. {cure}"
            ) from None

    def _staged(self, rules: BackboneRules) -> list[nn.Module]:
        pixels = torch.rand(3, self.size, self.size, 3).permute(0, 3, 1, 2)
        if rules.by_watching and self._of_library:
            return self._library_stages(self._of_library, rules, pixels)
        stages, self.stage_rate = list(self._listed), 1.0
        if rules.last_norm and self._last_norm:
            stages[-1] = nn.Sequential(stages[-1], torchvision_models.PooledNorm(self._last_norm))
        if rules.inspects_modules and self.own:
            found = modules.inspected(stages, self._is_whole, self._stated, pixels)
            layers = [layer for stage in found.stages for layer in stage.modules()]
            if found.by_watching and any(isinstance(layer, nn.LayerNorm) for layer in layers):
                self.stage_rate = _rate_of(layers)
            self._assumptions = found.assumptions
            return found.stages
        published = self._published if rules.published_statistics else None
        mean, std, _ = published or self._stated or Preprocessing()
        normalise = Normalise(mean, std)
        if rules.by_watching and self.own:
            stages = staging.with_maps(stages, normalise(pixels[:2]), tokens=False)
        return [normalise, *stages]

    def _library_stages(
        self, loaded: Loaded, rules: BackboneRules, pixels: Tensor
    ) -> list[nn.Module]:
        model = self._library_model(loaded, rules)
        features = libraries.Features(model).eval()
        preprocessing = self._published or self._stated or libraries.preprocessing_of(model)
        if loaded.by_processor_file and not rules.processor_file:
            preprocessing = Preprocessing().for_channels(len(preprocessing.mean))
        if rules.inspects_modules and self.own:
            channels = modules.input_channels(features, preprocessing, self.size)
            preprocessing = preprocessing.for_channels(channels)
        first = Recolour(*preprocessing)
        batch = first(pixels)
        pooling = attention_pooling(features, batch[:1]) if rules.attention_pooling else None
        self.stage_rate = _rate_of(model.modules())
        return [first, *staging.stages_of(features, batch, pooling)]

    def _library_model(self, loaded: Loaded, rules: BackboneRules) -> nn.Module:
        """Return the model as those rules build it for this size, and set `blueprint` to match."""
        self.blueprint = loaded.blueprint
        pruned = self.blueprint and libraries.without_shape_keys(self.blueprint)
        if pruned != self.blueprint:
            if rules.whole_config:
                self._digest_marks.append("whole_config")
            else:
                self.blueprint = pruned
        size = self._loaded_size
        can_resize = bool(self.blueprint) or hasattr(loaded.model, "set_input_size")
        if rules.any_size and can_resize and libraries.has_fixed_size(loaded.model):
            self._digest_marks.append("any_size")
            size = self.size
        if self.blueprint is not loaded.blueprint:
            return libraries.remade(loaded, self.blueprint, size)
        if size != self._loaded_size:
            with suppress(*_MISFITS):  # timm cannot adapt some weights that run at any size.
                return libraries.remade(loaded, self.blueprint, size)
        return loaded.model

    @property
    def library(self) -> str:
        """Return the name of the package that builds the network again."""
        return str(self.blueprint["library"]) if self.blueprint else "torchvision"

    def cut_at(self, frozen: float) -> int:
        """Return how many stages that share freezes, counting the normalisation."""
        return 1 + round(frozen * (len(self.stages) - 1))

    def cut_within(self, count: int) -> int:
        """Return the largest number of stages, up to `count`, whose output is one tensor."""
        return max((end for end in self.widths if end <= count), default=0)

    def kept(self, dropped: float) -> int:
        """Return how many stages stay when that share of the last is dropped, and at least two.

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
        """Return whether the stages run in mixed precision, which some operators refuse."""
        try:
            if self.own or self.blueprint:
                with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
                    self.stages(_blank(self.size)[:1])
        except (RuntimeError, TypeError):
            return False
        return True

    def digest(self) -> str:
        """Return a hash of the weights and of how they are cut, by which a study knows them."""
        if self._digest is None:
            digest = hashlib.sha256(" ".join(self._digest_marks).encode())
            for tensor in self.stages.state_dict().values():
                digest.update(tensor.cpu().contiguous().numpy().tobytes())
            self._digest = digest.hexdigest()[:16]
        return self._digest

    def at(self, size: int) -> Backbone:
        """Return the backbone for images of that size, or this one if it cannot take them."""
        if size != self.size and size not in self._resized:
            other, self._resized[size] = copy.copy(self), None
            other.size = size
            with suppress(ValueError):
                other._cut(self._rules)
                self._resized[size] = other
        return self._resized.get(size) or self

    def under(self, rules: BackboneRules) -> Backbone:
        """Return the backbone as those rules cut it, or this one if they make no difference."""
        if rules.version == self.rules:
            return self
        other = copy.copy(self)
        other._cut(rules)
        return self if other.digest() == self.digest() else other


def _rate_of(layers: Iterable[nn.Module]) -> float:
    """Return the share of the head's learning rate that suits a network of these layers."""
    norms = (nn.modules.batchnorm._BatchNorm, nn.GroupNorm)
    return 1.0 if any(isinstance(layer, norms) for layer in layers) else _RATE_OF_TRANSFORMERS


def _blank(size: int) -> Tensor:
    """Return two black images in the memory layout that training uses."""
    return torch.zeros(2, size, size, 3).permute(0, 3, 1, 2)


def _widths_of(stages: nn.Sequential, size: int) -> dict[int, int]:
    """Return the number of features after each count of stages that gives one tensor."""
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
    libraries.turn_kernels_off(copied := copy.deepcopy(module))
    return copied.cpu().float()
