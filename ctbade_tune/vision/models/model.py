"""`Classifier` is the one saved model: weighted networks, their preprocessing and a decision."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.errors import DataError
from ctbade_tune.files import write_text
from ctbade_tune.terminal import printable
from ctbade_tune.vision.data.appearance import APPEARANCE, Appearance
from ctbade_tune.vision.data.cases import on_unseen_images
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.new_cases import NewCases
from ctbade_tune.vision.data.reading.assembling.units import IMAGE
from ctbade_tune.vision.data.reading.decoding.pictures import resized, with_channels
from ctbade_tune.vision.data.reading.unlabelled import (
    NewImages,
    read_arrays,
    read_new,
    read_volumes,
)
from ctbade_tune.vision.data.stacks import Inputs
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
from ctbade_tune.vision.models.linear_kernels import fast_linear_layers
from ctbade_tune.vision.models.members import Member, write_weights
from ctbade_tune.vision.models.networks import MemberNetwork, Shape
from ctbade_tune.vision.targets import CLASS, TARGETS
from ctbade_tune.vision.targets.base import Rule, Target

_STORED_AS_THEY_ARE = (
    "target",
    "unit",
    "classes",
    "size",
    "depth",
    "channels",
    "synthetic",
    "is_calibrated",
)

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Images = np.ndarray | Paths | Sequence[np.ndarray]

_log = logging.getLogger("ctbade_tune")


def is_pixels(images: object) -> bool:
    return hasattr(images, "detach") or (
        isinstance(images, np.ndarray) and images.dtype.kind not in "OSUT"
    )


def _on_the_host(images: Any) -> np.ndarray:
    return np.asarray(images.detach().cpu() if isinstance(images, torch.Tensor) else images)


def _are_volumes(images: Any, takes_stacks: bool) -> bool:
    if isinstance(images, list | tuple):
        return bool(images) and all(
            is_pixels(own) and _are_volumes(own[None], takes_stacks) for own in images
        )
    shape: tuple[int, ...] = images.shape if is_pixels(images) else ()
    if len(shape) == 5:
        return takes_stacks or 1 in (shape[1], shape[4])
    return len(shape) == 4 and (takes_stacks or min(shape[1], shape[3]) > 4)


@dataclass(frozen=True, repr=False, eq=False)
class Classifier:
    """`load_model` returns this trained model. It reads files as its training set was read.

    Attributes:
        classes: the classes, findings or grades, in the order of the probabilities.
        size: pixels a side, to which images are stretched.
        channels: 1 or 3.
        target: "class", "findings", "grade" or "value".
        unit: what gets one answer: the "image", the "volume" or the "patient".
        depth: the slices to which a volume or a patient's images are stretched; 0 for images.
        members: the networks, each with its hyperparameters and its weight in the blend.
        backbones: the pretrained networks on which the members build, by name.
        decision: the calibration, and the rule that turns its outputs into an answer.
        is_calibrated: whether `decision` was fitted. A single trial's model has no calibration.
        synthetic: whether the model was trained on drawn images.
        device: where it predicts, or None for the best device that is present.
        reading: the window and the other settings by which files become pixels.
        appearance: coarse statistics of the training images, by which unlike ones are noticed.
    """

    classes: list[str]
    size: int
    channels: int
    members: list[Member]
    backbones: Mapping[str, Backbone] = field(default_factory=dict)
    decision: Rule = field(default_factory=Decision)
    synthetic: bool = False
    device: str | None = None
    reading: Reading = field(default_factory=Reading)
    target: str = CLASS
    unit: str = IMAGE
    depth: int = 0
    is_calibrated: bool = False
    appearance: Appearance | None = None

    def predict_proba(self, images: Images) -> Floats:
        """Return probabilities, with a row for each input and a column for each of `classes`.

        `images` are paths, or an (N, H, W) or (N, H, W, C) array or tensor of values from 0 to 255,
        or on the scale of the training arrays. Volumes are (N, D, H, W), or a list of (D, H, W).

        If the unit is the volume or the patient, the files of one unit share its answer, and a path
        may be the folder of one unit. Otherwise a volume's row is the mean over its slices.
        """
        if not self.labelling.has_probabilities:
            raise ValueError(f"a model of target={self.target!r} has no probabilities; use predict")
        return self.predictions(images)

    def predict(self, images: Images) -> list[Any]:
        """Return a class, a list of findings, a grade or a number for each. See `predict_proba`."""
        return self.answers(self.predictions(images))

    def predict_by_patient(self, paths: Paths) -> dict[str, Floats]:
        """Return each patient's mean probabilities or value, from files or folders.

        A file with no known patient is listed under its path.
        """
        cases = self.cases_of(self.read(paths))
        return dict(zip(*mean_by(cases.owners, self.calibrated(cases.inputs)), strict=True))

    def deciding_slices(self, images: Images) -> dict[str, list[str]]:
        """Return the three slices that weigh most for each volume's or patient's answer.

        They are named by their files, or by their numbers from 0. The weightiest comes first.
        """
        if not self.depth:
            raise ValueError("this model answers for each image; train one with unit='volume'")
        cases = self.cases_of(self._new_images(images))
        ranked = self.ranked_slices(cases.inputs, self.calibrated(cases.inputs))
        return {name: cases.slice_names(at, ranked[at]) for at, name in enumerate(cases.names)}

    def predictions(self, images: Images) -> Floats:
        """Return what `predict_proba` does, or for values one column of them."""
        if is_pixels(images) and (
            self._is_preprocessed(images) or not (self.depth or _are_volumes(images, False))
        ):
            self._warn_if_unlike(pixels := self.preprocess(images))
            return self.calibrated(pixels)
        new = self._new_images(images, folders=bool(self.depth))
        cases = self.cases_of(new)
        return cases.by_input(self.calibrated(cases.inputs))

    def answers(self, predictions: Floats) -> list[Any]:
        """Return the class, findings, grade or value for each row of the model's outputs."""
        return self.labelling.answers(self.decision.predict(predictions))

    @property
    def labelling(self) -> Target:
        """This object knows what the model's labels mean."""
        return TARGETS[self.target](self.classes)

    @property
    def shape(self) -> Shape:
        """This holds the size, channels and depth of an input, and the number of outputs."""
        return Shape(self.size, self.channels, self.labelling.width, self.depth)

    def read(self, paths: Paths, folders: bool = True, each_counts: bool = False) -> NewImages:
        """Return these files, or the images in these folders, decoded as in training."""
        given = list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
        if not folders and (folder := next(filter(Path.is_dir, given), None)):
            raise DataError(f"{folder} is a folder; give its files, or use predict_by_patient")
        facts = self.size, self.channels, self.reading, self.classes
        return read_new(given, *facts, each_counts or not folders, self.unit)

    def cases_of(self, new: NewImages) -> NewCases:
        """Return new images grouped by the model's unit, and warn if they look unfamiliar."""
        cases = NewCases(new, self.unit, self.depth)
        for warning in on_unseen_images(self.unit, cases.members, self.depth):
            _log.warning("%s", warning)
        self._warn_if_unlike(cases.inputs, cases.names)
        return cases

    def _warn_if_unlike(self, inputs: Inputs, names: Sequence[str] = ()) -> None:
        for warning in (
            self.appearance.warnings(inputs, self.unit, names) if self.appearance else ()
        ):
            _log.warning("%s", printable(warning))

    def _new_images(self, images: Any, folders: bool = True) -> NewImages:
        if self.depth and is_pixels(images) and images.ndim == 3:  # It is a lone volume.
            images = images[None]
        if _are_volumes(images, bool(self.depth)):
            volumes = _on_the_host(images) if is_pixels(images) else list(map(_on_the_host, images))
            return read_volumes(volumes, self.size, self.channels, self.reading)
        if is_pixels(images):
            raise ValueError(
                f"got an array of shape {tuple(images.shape)}, and this model takes whole "
                f"{self.unit}s; give (N, D, H, W), or a list of (D, H, W)"
            )
        return self.read(images, folders, each_counts=True)

    def preprocess(self, images: Images) -> Pixels:
        """Return files or arrays as an ONNX file takes them, as uint8 (N, size, size, channels).

        Volumes and patients come as (N, depth, size, size, channels), with a row for each unit.
        """
        if self._is_preprocessed(images):
            return _on_the_host(images)
        if self.depth:
            return self.cases_of(self._new_images(images)).inputs[:]
        return self.pictures(images) if is_pixels(images) else self.read(cast(Paths, images)).images

    def _is_preprocessed(self, images: Any) -> bool:
        is_shaped = is_pixels(images) and tuple(images.shape[1:]) == self.shape.of_a_case
        return is_shaped and _on_the_host(images).dtype == np.uint8

    def pictures(self, images: Any) -> Pixels:
        """Return an array of single pictures at the model's size, with its channels."""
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

    def calibrated(self, images: Inputs) -> Floats:
        """Return the probabilities or the values for preprocessed cases."""
        return self.decision.calibrated(self.logits(images))

    probabilities = calibrated

    def logits(self, images: Inputs) -> Floats:
        """Return the weighted sum of the members' outputs, before calibration."""
        coefficients = [member.coefficient for member in self.members]
        return np.asarray(np.tensordot(coefficients, self.member_outputs(images), 1))

    def member_outputs(self, images: Inputs) -> Floats:
        """Return each member's outputs, as an array of (members, cases, outputs)."""
        parts = self._in_parts(lambda own: self.ensemble.member_outputs(own).cpu().numpy(), images)
        none = np.empty((len(self.members), 0, self.shape.outputs))
        return np.concatenate([none, *parts], axis=1)

    def ranked_slices(self, stacks: Inputs, predictions: Floats) -> Ints:
        """Return the places in each stack, from the one with most evidence for its prediction."""
        wanted = self.labelling.evidence_for(predictions, self.decision)
        moves = np.concatenate(self._in_parts(self.ensemble.by_slice, stacks))
        return np.argsort(-np.einsum("nso,no->ns", moves, wanted), kind="stable")

    def _in_parts(self, work: Callable[[torch.Tensor], Any], images: Inputs) -> list[Any]:
        device = Device.choose(self.device)
        self.ensemble  # noqa: B018 (Its own lack of memory is not one that smaller parts cure.)
        at_once = max(device.inference_batch(self.size) // (self.depth or 1), 1)
        with torch.no_grad(), fast_linear_layers(device.where):
            return device.in_parts(lambda at: work(device.send(images[at])), len(images), at_once)

    @cached_property
    def networks(self) -> list[MemberNetwork]:
        """These are the members' networks, on the device and ready to predict."""
        self.ensemble  # noqa: B018 (It lets the networks share their common stages.)
        return self._networks

    @cached_property
    def _networks(self) -> list[MemberNetwork]:
        return [member.network(self.backbones, self.shape) for member in self.members]

    @cached_property
    def ensemble(self) -> Ensemble:
        """This is the whole model as one torch module, without its calibration."""
        device = Device.choose(self.device)
        return Ensemble.of(self.members, self._networks, self.backbones, self.size, device)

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
        (folder / APPEARANCE).unlink(missing_ok=True)
        if self.appearance:
            self.appearance.write(folder)
        description = {
            "format": FORMAT,
            "notice": NOTICE,
            **{name: getattr(self, name) for name in _STORED_AS_THEY_ARE},
            "backbones": described,
            "decision": asdict(cast(Any, self.decision)),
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
        unit = f", by {self.unit}" if self.depth else ""
        networks = f"{len(self.members)} networks at {self.size} px{unit}"
        return f"<Classifier of {self.classes or 'values'}: {networks}>"


def _described(backbone: Backbone) -> dict[str, Any]:
    return {key: getattr(backbone, key) for key in ("name", "own", "rules", "blueprint", "size")}
