"""From a trainer's `backbone=` and `weights=` to its backbones."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_among
from ctbade_tune.vision.models.backbones import Backbone, BackboneSource, is_own
from ctbade_tune.vision.models.pretrained.hub import HubUnavailable, is_cached
from ctbade_tune.vision.training.auto import space
from ctbade_tune.vision.training.recipes import TRANSFERS, FromScratch

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True)
class WantedBackbones:
    named: list[tuple[BackboneSource, str | os.PathLike[str] | None]]  # each with its weights
    auto: bool
    transfer: str

    @classmethod
    def of(cls, backbone: Any, weights: Any, transfer: str) -> WantedBackbones:
        check_among("transfer", transfer, TRANSFERS)
        sources, files = _as_list(backbone), _as_list(weights or None)
        auto = space.AUTO in sources
        sources = [] if sources == ["none"] else [each for each in sources if each != space.AUTO]
        sources = [str(Path(s).absolute()) if isinstance(s, os.PathLike) else s for s in sources]
        if transfer != "general" and (auto or not sources):
            raise ValueError(
                f"transfer={transfer!r} needs backbone=, the pretrained network to train"
                + ', and not "auto"' * auto
            )
        if files and not sources:
            raise ValueError(f"weights={weights!r} needs backbone=, the network they are for")
        if files and len(files) != len(sources):
            raise ValueError(
                f"weights={weights!r} does not match {len(sources)} backbones; give a file for "
                "each, in their order, with None ('' in a command) where a backbone needs none"
            )
        if auto and any(map(is_own, sources)):
            raise ValueError(
                'backbone="auto" goes with hub names, their folders and torchvision names; give '
                "your own module alone, or save it with save_pretrained and give that folder"
            )
        return cls(list(zip(sources, files or [None] * len(sources), strict=True)), auto, transfer)

    @property
    def usual_size(self) -> int | None:
        """For images given as a path. None stands for their own."""
        if self.auto:
            return None
        return TRANSFERS[self.transfer].size if self.named else FromScratch.size

    def load(self, size: int) -> tuple[dict[str, Backbone], dict[str, str]]:
        """And why each of ours that "auto" must do without cannot be had."""
        size = space.USUAL_SIZE if self.auto else size
        backbones, unavailable = [], dict[str, str]()
        given = [source for source, _ in self.named]
        for name in [each for each in space.BACKBONES if self.auto and each not in given]:
            try:
                if unavailable and not is_cached(name):  # no second wait for the same hub
                    raise HubUnavailable(next(iter(unavailable.values())))
                backbones.append(Backbone(name, size))
            except HubUnavailable as error:
                unavailable[name] = str(error)
        backbones += [Backbone(source, size, file) for source, file in self.named]
        if unavailable:
            _log.warning(
                "%s, so the search %s. To change that, fetch %s elsewhere, and give each folder as "
                "a further backbone",
                next(iter(unavailable.values())).partition(";")[0],
                "goes without it" if backbones else "trains from scratch",
                " and ".join(unavailable),
            )
        return _named(backbones), unavailable


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def _named(backbones: list[Backbone]) -> dict[str, Backbone]:
    """Those that share a name, as two modules often do, get their place in the list too."""
    names, named = [each.name for each in backbones], {}
    for place, each in enumerate(backbones, 1):
        name = each.name + f" {place}" * (names.count(each.name) > 1)
        if each.own and ":" not in each.name:  # so that a saved model says which module it needs
            each.name = name
        named[name] = each
    return named
