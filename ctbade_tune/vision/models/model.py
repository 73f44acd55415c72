"""A trained classifier: networks, preprocessing and class names, in model.json and weights.pt."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.errors import DataError
from ctbade_tune.files import replacing, write_text
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.decoding.pictures import resized, with_channels
from ctbade_tune.vision.data.reading.unlabelled import NewImages, read_arrays, read_new
from ctbade_tune.vision.metrics import Decision, mean_by
from ctbade_tune.vision.models.backbones import Backbone, BackboneSource, is_own
from ctbade_tune.vision.models.description import (
    DESCRIPTION,
    FORMAT,
    NOTICE,
    WEIGHTS,
    Description,
    blaming_damage,
    model_folder,
)
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.ensemble import Ensemble
from ctbade_tune.vision.models.networks import Network, scratch_network, shared_stages
from ctbade_tune.vision.models.randomness import seeded
from ctbade_tune.vision.versions import backbone_rules

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Images = np.ndarray | Paths


def is_pixels(images: object) -> bool:
    return hasattr(images, "detach") or (
        isinstance(images, np.ndarray) and images.dtype.kind not in "OSUT"
    )


class Member(NamedTuple):
    params: Params
    weights: dict[str, torch.Tensor]


@dataclass(frozen=True, repr=False, eq=False)
class Classifier:
    """What `load_model` gives. Its members' log-probabilities are averaged, then calibrated."""

    classes: list[str]
    size: int
    channels: int
    members: list[Member]
    backbone: Backbone | None = None
    decision: Decision = field(default_factory=Decision)
    synthetic: bool = False
    device: str | None = None
    reading: Reading = field(default_factory=Reading)

    def predict_proba(self, images: Images) -> Floats:
        """A row for each image and a column for each of `classes`.

        `images` are paths, or an (N, H, W) or (N, H, W, C) array of values from 0 to 255, or on
        the scale of the training arrays. A volume's row is the mean over its slices.
        """
        if is_pixels(images):
            return self.probabilities(self.preprocess(images))
        new = self.read(images, folders=False)
        return mean_by(new.files, self.probabilities(new.images))[1]

    def predict(self, images: Images) -> list[str]:
        return [self.classes[at] for at in self.decision.predict(self.predict_proba(images))]

    def predict_by_patient(self, paths: Paths) -> dict[str, Floats]:
        """Each patient's mean probabilities, from files or folders. A path stands in for no id."""
        new = self.read(paths)
        return dict(zip(*mean_by(new.owners, self.probabilities(new.images)), strict=True))

    def read(self, paths: Paths, folders: bool = True) -> NewImages:
        given = list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
        if not folders and (folder := next(filter(Path.is_dir, given), None)):
            raise DataError(f"{folder} is a folder; give its files, or use predict_by_patient")
        return read_new(given, self.size, self.channels, self.reading, self.classes)

    def preprocess(self, images: Images) -> Pixels:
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
    def networks(self) -> list[Network]:
        networks, count = [], len(self.classes)
        for params, weights in self.members:
            with seeded(0):
                if self.backbone:
                    network = self.backbone.network(count, params)
                else:
                    network = scratch_network(params, self.channels, self.size, count)
            network.load_state_dict(weights)
            networks.append(Device.choose(self.device).place(network).eval())
        return networks

    @cached_property
    def ensemble(self) -> Ensemble:
        shared = self.backbone.cut_within(shared_stages(self.networks)) if self.backbone else 0
        return Ensemble.of(self.networks, shared, Device.choose(self.device))

    def save(self, folder: str | os.PathLike[str]) -> None:
        with replacing(Path(folder, WEIGHTS)) as partial, partial.open("wb") as file:
            torch.save([member.weights for member in self.members], file)
        backbone = self.backbone and {
            key: getattr(self.backbone, key) for key in ("name", "own", "rules", "blueprint")
        }
        description = {
            "format": FORMAT,
            "notice": NOTICE,
            **{name: getattr(self, name) for name in ("classes", "size", "channels", "synthetic")},
            "backbone": backbone,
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


def load_model(
    path: str | os.PathLike[str],
    *,
    backbone: BackboneSource | None = None,
    device: str | None = None,
) -> Classifier:
    """Read a model's folder, or the run folder that holds it.

    A stored file never names code to run, so a model built on your own `backbone` needs it again.
    """
    folder = model_folder(path)
    model, stored = read_model(folder)
    if stored.backbone is None:
        return replace(model, device=device)
    name, blueprint = stored.backbone["name"], stored.backbone["blueprint"]
    if backbone is None and (stored.backbone["own"] or (is_own(name) and not blueprint)):
        raise ValueError(
            f"the model is built on your own backbone {name!r}; give it again as "
            "backbone= (--backbone)"
        )
    source = name if backbone is None or blueprint else backbone
    try:
        rebuilt = Backbone(source, model.size, download=False, blueprint=blueprint)
        rules = backbone_rules(stored.backbone["rules"])
        model = replace(model, backbone=rebuilt.under(rules), device=device)
        if blueprint:
            model.networks  # noqa: B018 (so that it fails now, if at all)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        if not blueprint:
            raise
        made_with = f"{blueprint['library']}=={blueprint['version']}"
        raise ValueError(
            f"cannot build {name} for the model in {folder} ({error!r:.200}); install {made_with}, "
            "with which it was made"
        ) from error
    return model


def read_model(folder: Path) -> tuple[Classifier, Description]:
    """The classifier without its backbone, and the description, which names that."""
    stored = Description.read(folder)
    with blaming_damage(folder):
        weights = torch.load(folder / WEIGHTS, map_location="cpu", weights_only=True)
        members = [Member(*pair) for pair in zip(stored.members, weights, strict=True)]
    facts = stored.classes, stored.size, stored.channels, members
    model = Classifier(*facts, None, stored.decision, stored.synthetic, None, stored.reading)
    return model, stored
