"""This module loads the backbones that "auto" brings along, and those that the user named."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from ctbade_tune.vision.models.backbones import Backbone, is_own
from ctbade_tune.vision.models.pretrained import hub
from ctbade_tune.vision.wanted import AUTO, Wanted

BACKBONES = "timm/resnet18.a1_in1k", "facebook/dinov2-small"
GPU_BACKBONES = "timm/resnet50.a1_in1k", "facebook/dinov2-base"

_BUILT_AT = 224  # The backbones of "auto" are built at this size, and cut anew for others.

_log = logging.getLogger("ctbade_tune")


def load_backbones(
    wanted: Wanted, size: int, for_gpu: bool
) -> tuple[dict[str, Backbone], dict[str, str]]:
    """Return the backbones that loaded, and the reason for each default one that did not."""
    backbones, unavailable = list[Backbone](), dict[str, str]()
    if wanted.recipe == AUTO:
        given = [source for source, _ in wanted.named]
        if any(map(is_own, given)):
            raise ValueError(
                'backbone="auto" goes with hub names, their folders and torchvision names; give '
                "your own module alone, or save it with save_pretrained and give that folder"
            )
        names = [*BACKBONES, *(GPU_BACKBONES if for_gpu else ())]
        backbones, unavailable = load_defaults([name for name in names if name not in given])
        size = _BUILT_AT
    backbones += [Backbone(source, size, file) for source, file in wanted.named]
    if unavailable:
        _log.warning(
            "%s, so the search %s. To change that, fetch %s elsewhere, and give each folder as "
            "a further backbone",
            next(iter(unavailable.values())),
            "goes without it" if backbones else "trains from scratch",
            " and ".join(unavailable),
        )
    return _by_name(backbones), unavailable


def load_defaults(names: Sequence[str]) -> tuple[list[Backbone], dict[str, str]]:
    """Load these of the default backbones, and return the reason for each that is unavailable."""
    backbones, unavailable, outage = [], {}, None
    for name in names:
        try:
            if outage and not hub.is_cached(name):  # There is no second wait for the same hub.
                raise outage
            backbones.append(Backbone(name, _BUILT_AT))
        except hub.HubUnavailable as error:
            unavailable[name] = str(error).partition(";")[0]
            outage = outage if isinstance(error, hub.ModelNotFound) else error
    return backbones, unavailable


def _by_name(backbones: list[Backbone]) -> dict[str, Backbone]:
    """Name the backbones. Those that share a name, as two modules often do, are numbered."""
    names, named = [backbone.name for backbone in backbones], {}
    for place, backbone in enumerate(backbones, 1):
        name = f"{backbone.name} {place}" if names.count(backbone.name) > 1 else backbone.name
        if backbone.own and ":" not in backbone.name:  # A saved model says which module it needs.
            backbone.name = name
        named[name] = backbone
    return named
