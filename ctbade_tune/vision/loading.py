"""`load_model` builds a classifier again from its folder."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch

from ctbade_tune.vision.data.appearance import Appearance
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.models.backbones import Backbone, BackboneSource, is_own
from ctbade_tune.vision.models.description import (
    OUTPUTS,
    WEIGHTS,
    Description,
    blaming_damage,
    model_folder,
)
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.members import Backbones, Member
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.pretrained.hub import is_hub_name
from ctbade_tune.vision.versions import backbone_rules, todays_weights


def load_model(
    path: str | os.PathLike[str],
    *,
    backbone: BackboneSource | None = None,
    device: str | None = None,
) -> Classifier:
    """Return the model in a folder: its own, the run folder that holds it, or a trial's.

    Args:
        path: the folder.
        backbone: your own backbone, if the model is built on one. A stored file never names code
            to run, so it is needed again.
        device: "cpu", "cuda", "cuda:1" or "mps". By default the best one that is present.
    """
    folder = model_folder(path)
    if device is not None:
        Device.choose(device)
    model, stored = read_model(folder)
    rebuilt, fetched = {}, {}
    for name, described in stored.backbones.items():
        if described.get("omitted"):
            fetched[name] = _pretrained(described, folder)
    named = {name: d for name, d in stored.backbones.items() if name not in fetched}
    blueprints = {d["name"]: d["blueprint"] for d in named.values() if d["blueprint"]}
    try:
        for name, described in named.items():
            rebuilt[name] = _rebuilt(described, backbone if len(named) == 1 else None)
        model = replace(model, backbones=rebuilt | fetched, device=device)
        if blueprints:
            model._networks  # noqa: B018 (If the weights do not fit, it fails now.)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        if not blueprints:
            raise
        made_with = sorted(
            {f"{made['library']}=={made['version']}" for made in blueprints.values()}
        )
        raise ValueError(
            f"cannot build {' and '.join(blueprints)} for the model in {folder} ({error!r:.200}); "
            f"install {' and '.join(made_with)}, with which it was made"
        ) from error
    return model


def load_with_backbones(folder: Path, at_hand: Backbones, device: str | None) -> Classifier:
    """Return a study's own model, built on the backbones that its trainer has already loaded."""
    model, stored = read_model(folder)
    only = next(iter(at_hand.values()), None)  # A resume may name it by another path.
    backbones = {name: cast(Backbone, at_hand.get(name, only)) for name in stored.backbones}
    return replace(model, backbones=backbones, device=device)


def _rebuilt(described: dict[str, Any], given: BackboneSource | None) -> Backbone:
    """Return the backbone with random weights, since the model holds the real ones."""
    name, blueprint = described["name"], described["blueprint"]
    if given is None and (described["own"] or (is_own(name) and not blueprint)):
        raise ValueError(
            f"the model is built on your own backbone {name!r}; give it again as "
            "backbone= (--backbone)"
        )
    source = name if given is None or blueprint else given
    backbone = Backbone(source, described["size"], download=False, blueprint=blueprint)
    return backbone.under(backbone_rules(described["rules"]))


def _pretrained(described: dict[str, Any], folder: Path) -> Backbone:
    """Load the backbone whose weights a trial's folder leaves out, and check its digest."""
    name, cure = described["name"], "The run folder's model/ holds all of its weights"
    if is_own(name):  # That would name code to run.
        raise ValueError(f"the trial in {folder} needs {name}, which is no longer there. {cure}")
    revision = described["blueprint"].get("revision")
    source = f"{name.partition('@')[0]}@{revision}" if revision and is_hub_name(name) else name
    backbone = Backbone(source, described["size"]).under(backbone_rules(described["rules"]))
    if backbone.digest() != described["omitted"]:
        raise ValueError(f"{name} has changed since the trial in {folder} was trained. {cure}")
    return backbone


def read_model(folder: Path) -> tuple[Classifier, Description]:
    """Return the classifier without its backbones, and the description that names them."""
    stored = Description.read(folder)
    if (folder / OUTPUTS).exists() and not (folder / WEIGHTS).exists():
        raise ValueError(
            f"the job removed the weights in {folder}, which its model does not need; load the run "
            "folder or the best trial's. To keep all of them, give tune_classifier keep_best=None"
        )
    with blaming_damage(folder):
        appearance = Appearance.read(folder)
        weights = torch.load(folder / WEIGHTS, map_location="cpu", weights_only=True)
        weights = todays_weights(stored.as_stored, weights)
        rows = zip(stored.members, weights, stored.coefficients, strict=True)
        members = [Member(KINDS[params["kind"]], params, own, by) for params, own, by in rows]
    facts = stored.classes, stored.size, stored.channels, members
    names = "decision", "synthetic", "reading", "target", "unit", "depth", "is_calibrated"
    named = {name: getattr(stored, name) for name in names}
    return Classifier(*facts, **named, appearance=appearance), stored
