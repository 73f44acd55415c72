"""A trained classifier: networks, preprocessing and class names, in model.json and weights.pt."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.errors import DataError
from ctbade_tune.files import replacing, write_text
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.decoding.pictures import resized, with_channels
from ctbade_tune.vision.data.reading.unlabelled import (
    NewImages,
    read_arrays,
    read_new,
    read_volumes,
)
from ctbade_tune.vision.metrics import Decision, mean_by
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.blend import Blend, BlendedEnsemble, feature_set, member_network
from ctbade_tune.vision.models.description import (
    DESCRIPTION,
    FORMAT,
    NOTICE,
    WEIGHTS,
)
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Ensemble
from ctbade_tune.vision.models.networks import Network, scratch_network, shared_stages
from ctbade_tune.vision.models.probe import PooledFeatures, Probe
from ctbade_tune.vision.models.randomness import seeded

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Images = np.ndarray | Paths


def is_pixels(images: object) -> bool:
    return hasattr(images, "detach") or (
        isinstance(images, np.ndarray) and images.dtype.kind not in "OSUT"
    )


def _are_volumes(shape: tuple[int, ...]) -> bool:
    if len(shape) == 5:
        return 1 in (shape[1], shape[4])
    return len(shape) == 4 and min(shape[1], shape[3]) > 4


class Member(NamedTuple):
    params: Params
    weights: dict[str, torch.Tensor]


@dataclass(frozen=True, repr=False, eq=False)
class Classifier:
    """What `load_model` gives. It reads files as its training set was read.

    Attributes:
        classes: the names, in the order of the probabilities.
        size: pixels a side, to which images are stretched.
        channels: 1 or 3.
    """

    classes: list[str]
    size: int
    channels: int
    members: list[Member]
    backbone: Backbone | None = None
    decision: Decision = field(default_factory=Decision)
    synthetic: bool = False
    device: str | None = None
    reading: Reading = field(default_factory=Reading)
    blend: Blend | None = None  # in place of one `backbone` and equal weights

    @property
    def backbones(self) -> list[Backbone]:
        named = self.blend.backbones.values() if self.blend else [self.backbone]
        return [each for each in named if each]

    def predict_proba(self, images: Images) -> Floats:
        """A row for each image and a column for each of `classes`.

        `images` are paths, or an (N, H, W) or (N, H, W, C) array of values from 0 to 255, or on
        the scale of the training arrays. A volume's row, as of (N, D, H, W), is the mean over
        its slices.
        """
        if is_pixels(images) and _are_volumes(getattr(images, "shape", ())):
            slices, owners = read_volumes(images, self.size, self.channels, self.reading)
            return mean_by(owners, self.probabilities(slices))[1]
        if is_pixels(images):
            return self.probabilities(self.preprocess(images))
        new = self.read(images, folders=False)
        return mean_by(new.files, self.probabilities(new.images))[1]

    def predict(self, images: Images) -> list[str]:
        """The class of each image, as for `predict_proba`, by the stored threshold or shares."""
        return [self.classes[at] for at in self.decision.predict(self.predict_proba(images))]

    def predict_by_patient(self, paths: Paths) -> dict[str, Floats]:
        """Each patient's mean probabilities, from files or folders. A path stands in for no id."""
        new = self.read(paths)
        return dict(zip(*mean_by(new.owners, self.probabilities(new.images)), strict=True))

    def read(self, paths: Paths, folders: bool = True) -> NewImages:
        given = list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
        if not folders and (folder := next(filter(Path.is_dir, given), None)):
            raise DataError(f"{folder} is a folder; give its files, or use predict_by_patient")
        return read_new(given, self.size, self.channels, self.reading, self.classes, not folders)

    def preprocess(self, images: Images) -> Pixels:
        """Files or arrays as the uint8 (N, size, size, channels) that an ONNX file takes."""
        if not is_pixels(images):
            return self.read(images).images
        array = np.asarray(images)
        if array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3)):  # a lone image
            array = array[None]
        array = array[..., None] if array.ndim == 3 else array
        if self.reading.ranges and array.ndim == 4 and array.dtype != np.uint8:
            return read_arrays(array, self.size, self.channels, self.reading)
        whole = array.dtype == np.uint8 or np.array_equal(array, np.rint(array).clip(0, 255))
        if array.ndim == 4 and array.shape[3] not in (1, 3) and array.shape[1] in (1, 3):
            array = array.transpose(0, 2, 3, 1)
        if array.ndim != 4 or array.shape[3] not in (1, 3) or not whole:
            raise ValueError(
                f"got an array of shape {np.shape(array)} and type {array.dtype}; give whole "
                "numbers from 0 to 255 as (N, H, W), (N, H, W, 1) or (N, H, W, 3)"
            )
        if array.shape[1:] == (self.size, self.size, self.channels):
            return array.astype(np.uint8, copy=False)
        rgb = np.broadcast_to(array, (*array.shape[:3], 3)).astype(np.uint8)
        return with_channels(resized(rgb, self.size), self.channels)

    def probabilities(self, images: Pixels) -> Floats:
        return self.decision.probabilities(self.logits(images))

    def logits(self, images: Pixels) -> Floats:
        device, logits = Device.choose(self.device), np.empty((len(images), len(self.classes)))

        def fill(part: slice) -> None:
            logits[part] = self.ensemble(device.send(images[part]), torch.float64).numpy()

        with torch.no_grad():
            device.in_parts(fill, len(images), device.inference_batch(self.size))
        return logits

    @cached_property
    def networks(self) -> list[Network | Probe]:
        networks, deepest = [], dict[object, PooledFeatures]()
        for params, weights in self.members:
            with seeded(0):
                networks.append(network := self._untrained(params))
            # Into its own dict, whose version marks keep torch from adding keys for older files.
            (state := network.state_dict()).clear()
            state.update(weights)
            network.load_state_dict(state)
        keys = [feature_set(params) if self.blend else None for params, _ in self.members]
        probes = [(key, n) for key, n in zip(keys, networks, strict=True) if isinstance(n, Probe)]
        for key, probe in sorted(probes, key=lambda pair: -pair[1].head.in_features):
            probe.features = deepest.setdefault(key, probe.features)
        return [Device.choose(self.device).place(each).eval() for each in networks]

    def _untrained(self, params: Params) -> Network | Probe:
        shape = self.channels, self.size, len(self.classes)
        if self.blend:
            return member_network(params, self.blend.backbones, *shape)
        if self.backbone:
            return self.backbone.network(len(self.classes), params)
        return scratch_network(params, *shape)

    @cached_property
    def ensemble(self) -> Ensemble | BlendedEnsemble:
        device = Device.choose(self.device)
        if self.blend:
            return BlendedEnsemble(self.networks, self.blend.weights, device).eval()
        networks = [each for each in self.networks if isinstance(each, Network)]
        shared = self.backbone.cut_within(shared_stages(networks)) if self.backbone else 0
        return Ensemble.of(networks, shared, device)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write model.json and weights.pt, which `load_model` reads."""
        with replacing(Path(folder, WEIGHTS)) as partial, partial.open("wb") as file:
            torch.save(_each_tensor_once([member.weights for member in self.members]), file)
        blend = self.blend and {
            "backbones": {name: _described(each) for name, each in self.blend.backbones.items()},
            "weights": self.blend.weights,
        }
        description = {
            "format": FORMAT,
            "notice": NOTICE,
            **{name: getattr(self, name) for name in ("classes", "size", "channels", "synthetic")},
            "backbone": self.backbone and _described(self.backbone),
            "blend": blend,
            "decision": asdict(self.decision),
            "reading": asdict(self.reading),
            "members": [member.params for member in self.members],
        }
        write_text(Path(folder, DESCRIPTION), json.dumps(description, indent=1))

    def export_onnx(self, path: str | os.PathLike[str]) -> Path:
        """Write one file that takes uint8 images as `preprocess` gives them (the `onnx` extra).

        It is kept only if onnxruntime gets this model's probabilities from it.
        """
        from ctbade_tune.vision.export.onnx_model import write_onnx  # slow to import

        return write_onnx(replace(self, device="cpu"), Path(path).expanduser())

    def __repr__(self) -> str:
        return f"<Classifier of {self.classes}: {len(self.members)} networks at {self.size} px>"


def _described(backbone: Backbone) -> dict[str, Any]:
    return {key: getattr(backbone, key) for key in ("name", "own", "rules", "blueprint", "size")}


def _each_tensor_once(weights: list[dict[str, torch.Tensor]]) -> list[dict[str, torch.Tensor]]:
    """Equal tensors become one object, which torch then writes once."""
    seen: dict[object, torch.Tensor] = {}

    def first_like(tensor: torch.Tensor) -> torch.Tensor:
        content = tensor.cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        key = tensor.dtype, tensor.shape, hashlib.sha256(content.data).digest()
        return seen.setdefault(key, tensor)

    return [{name: first_like(tensor) for name, tensor in each.items()} for each in weights]
