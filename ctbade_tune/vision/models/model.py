"""`Classifier` is the one saved model: weighted networks, their preprocessing and a decision."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctbade_tune.core.parameters import Floats
from ctbade_tune.errors import DataError
from ctbade_tune.files import write_text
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
from ctbade_tune.vision.models.description import (
    DESCRIPTION,
    FORMAT,
    NOTICE,
    WEIGHTS,
)
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Ensemble
from ctbade_tune.vision.models.members import Member, write_weights
from ctbade_tune.vision.models.networks import MemberNetwork, Shape

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Images = np.ndarray | Paths


def is_pixels(images: object) -> bool:
    return hasattr(images, "detach") or (
        isinstance(images, np.ndarray) and images.dtype.kind not in "OSUT"
    )


def _on_the_host(images: Any) -> np.ndarray:
    return np.asarray(images.detach().cpu() if isinstance(images, torch.Tensor) else images)


def _are_volumes(shape: tuple[int, ...]) -> bool:
    if len(shape) == 5:
        return 1 in (shape[1], shape[4])
    return len(shape) == 4 and min(shape[1], shape[3]) > 4


@dataclass(frozen=True, repr=False, eq=False)
class Classifier:
    """`load_model` returns this trained model. It reads files as its training set was read.

    Attributes:
        classes: the names, in the order of the probabilities.
        size: pixels a side, to which images are stretched.
        channels: 1 or 3.
    """

    classes: list[str]
    size: int
    channels: int
    members: list[Member]
    backbones: Mapping[str, Backbone] = field(default_factory=dict)
    decision: Decision = field(default_factory=Decision)
    synthetic: bool = False
    device: str | None = None
    reading: Reading = field(default_factory=Reading)

    def predict_proba(self, images: Images) -> Floats:
        """Return probabilities, with a row for each image and a column for each of `classes`.

        `images` are paths, or an (N, H, W) or (N, H, W, C) array or tensor of values from 0 to 255,
        or on the scale of the training arrays. For volumes, given as (N, D, H, W), a row is the
        mean over the slices.
        """
        if is_pixels(images) and _are_volumes(getattr(images, "shape", ())):
            slices, owners = read_volumes(
                _on_the_host(images), self.size, self.channels, self.reading
            )
            return mean_by(owners, self.probabilities(slices))[1]
        if is_pixels(images):
            return self.probabilities(self.preprocess(images))
        new = self.read(images, folders=False)
        return mean_by(new.files, self.probabilities(new.images))[1]

    def predict(self, images: Images) -> list[str]:
        """Return each image's class, by the stored decision rule. See `predict_proba`."""
        return [self.classes[at] for at in self.decision.predict(self.predict_proba(images))]

    def predict_by_patient(self, paths: Paths) -> dict[str, Floats]:
        """Return each patient's mean probabilities, from files or folders.

        A file with no known patient is listed under its path.
        """
        new = self.read(paths)
        return dict(zip(*mean_by(new.owners, self.probabilities(new.images)), strict=True))

    def read(self, paths: Paths, folders: bool = True) -> NewImages:
        given = list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
        if not folders and (folder := next(filter(Path.is_dir, given), None)):
            raise DataError(f"{folder} is a folder; give its files, or use predict_by_patient")
        return read_new(given, self.size, self.channels, self.reading, self.classes, not folders)

    def preprocess(self, images: Images) -> Pixels:
        """Return files or arrays as uint8 (N, size, size, channels), as an ONNX file takes them."""
        if not is_pixels(images):
            return self.read(images).images
        array = _on_the_host(images)
        if array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3)):  # It is a lone image.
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
        """Return the weighted sum of the members' outputs, before calibration."""
        coefficients = [member.coefficient for member in self.members]
        return np.asarray(np.tensordot(coefficients, self.member_outputs(images), 1))

    def member_outputs(self, images: Pixels) -> Floats:
        """Return each member's outputs, as an array of (members, images, outputs)."""
        device, ensemble = Device.choose(self.device), self.ensemble
        outputs = np.empty((len(self.members), len(images), len(self.classes)))

        def fill(part: slice) -> None:
            outputs[:, part] = ensemble.member_outputs(device.send(images[part])).cpu().numpy()

        with torch.no_grad():
            device.in_parts(fill, len(images), device.inference_batch(self.size))
        return outputs

    @cached_property
    def networks(self) -> list[MemberNetwork]:
        """These are the members' networks, on the device and ready to predict."""
        self.ensemble  # noqa: B018 (It lets the networks share their common stages.)
        return self._networks

    @cached_property
    def _networks(self) -> list[MemberNetwork]:
        shape = Shape(self.size, self.channels, len(self.classes))
        return [member.network(self.backbones, shape) for member in self.members]

    @cached_property
    def ensemble(self) -> Ensemble:
        """This is the whole model as one torch module, without its calibration."""
        device = Device.choose(self.device)
        return Ensemble.of(self.members, self._networks, self.backbones, device)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write model.json and weights.pt, which `load_model` reads."""
        self.write(Path(folder), whole=True)

    def write(self, folder: Path, whole: bool) -> None:
        """Save the model. Unless `whole`, leave out pretrained weights that can be loaded again.

        A head is a few kilobytes without its backbone, and a study has dozens of them.
        """
        weights, described = [], {name: _described(b) for name, b in self.backbones.items()}
        for member in self.members:
            complete = member.complete_weights(self.backbones)
            backbone = self.backbones.get(name := member.params.get("backbone", ""))
            omits = (
                not whole and backbone and backbone.loads_by_name and complete is not member.weights
            )
            if omits:
                described[name]["omitted"] = self.backbones[name].digest()
            weights.append(member.weights if omits else complete)
        write_weights(weights, folder / WEIGHTS)
        description = {
            "format": FORMAT,
            "notice": NOTICE,
            **{name: getattr(self, name) for name in ("classes", "size", "channels", "synthetic")},
            "backbones": described,
            "decision": asdict(self.decision),
            "reading": asdict(self.reading),
            "members": [member.params for member in self.members],
            "coefficients": [member.coefficient for member in self.members],
        }
        write_text(folder / DESCRIPTION, json.dumps(description, indent=1))

    def export_onnx(self, path: str | os.PathLike[str]) -> Path:
        """Write one ONNX file that takes images as `preprocess` gives them (the `onnx` extra).

        It is kept only if onnxruntime gets this model's probabilities from it.
        """
        from ctbade_tune.vision.export.onnx_model import write_onnx  # It is slow to import.

        return write_onnx(replace(self, device="cpu"), Path(path).expanduser())

    def __repr__(self) -> str:
        return f"<Classifier of {self.classes}: {len(self.members)} networks at {self.size} px>"


def _described(backbone: Backbone) -> dict[str, Any]:
    return {key: getattr(backbone, key) for key in ("name", "own", "rules", "blueprint", "size")}
