"""A classifier from its folder."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ctbade_tune.vision.models.backbones import Backbone, BackboneSource, is_own
from ctbade_tune.vision.models.blend import Blend
from ctbade_tune.vision.models.description import (
    WEIGHTS,
    Description,
    blaming_damage,
    model_folder,
)
from ctbade_tune.vision.models.model import Classifier, Member
from ctbade_tune.vision.versions import backbone_rules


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
    model, blend = replace(model, device=device), stored.blend
    described = [*blend["backbones"].values()] if blend else [*filter(None, [stored.backbone])]
    blueprints = {each["name"]: each["blueprint"] for each in described if each["blueprint"]}
    try:
        rebuilt = [_rebuilt(each, None if blend else backbone) for each in described]
        if blend:
            named = dict(zip(blend["backbones"], rebuilt, strict=True))
            model = replace(model, blend=Blend(named, tuple(blend["weights"])))
        elif rebuilt:
            model = replace(model, backbone=rebuilt[0])
        if blueprints:
            model.networks  # noqa: B018 (so that it fails now, if at all)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        if not blueprints:
            raise
        made_with = sorted(
            {f"{each['library']}=={each['version']}" for each in blueprints.values()}
        )
        raise ValueError(
            f"cannot build {' and '.join(blueprints)} for the model in {folder} ({error!r:.200}); "
            f"install {' and '.join(made_with)}, with which it was made"
        ) from error
    return model


def _rebuilt(described: dict[str, Any], given: BackboneSource | None) -> Backbone:
    name, blueprint = described["name"], described["blueprint"]
    if given is None and (described["own"] or (is_own(name) and not blueprint)):
        raise ValueError(
            f"the model is built on your own backbone {name!r}; give it again as "
            "backbone= (--backbone)"
        )
    source = name if given is None or blueprint else given
    backbone = Backbone(source, described["size"], download=False, blueprint=blueprint)
    return backbone.under(backbone_rules(described["rules"]))


def read_model(folder: Path) -> tuple[Classifier, Description]:
    """The classifier without its backbone, and the description, which names that."""
    stored = Description.read(folder)
    with blaming_damage(folder):
        weights = torch.load(folder / WEIGHTS, map_location="cpu", weights_only=True)
        members = [Member(*pair) for pair in zip(stored.members, weights, strict=True)]
    facts = stored.classes, stored.size, stored.channels, members
    model = Classifier(*facts, None, stored.decision, stored.synthetic, None, stored.reading)
    return model, stored
