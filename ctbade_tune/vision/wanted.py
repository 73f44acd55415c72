"""This module reads `backbone=`, `weights=` and `transfer=`. It needs no torch, so it is quick."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_among
from ctbade_tune.study.storage.journal import JournalReader
from ctbade_tune.study.storage.state import StudyState, read_header

AUTO, NO_BACKBONE = "auto", "none"
BACKBONE = "the backbone"  # Journals store the backbones' digests under this key.

_TRANSFERS = "general", "scans"
# Images that are given as a path are read at these sizes. None stands for their own.
_SIZES = {AUTO: None, NO_BACKBONE: 96, "general": 224, "scans": 320}


@dataclass(frozen=True)
class Wanted:
    """This names a recipe, and the user's backbones, each with its file of weights."""

    recipe: str
    named: list[tuple[Any, str | os.PathLike[str] | None]]

    @classmethod
    def of(cls, backbone: Any, weights: Any, transfer: str) -> Wanted:
        check_among("transfer", transfer, _TRANSFERS)
        sources, files = _as_list(backbone), _as_list(weights or None)
        is_auto = AUTO in sources
        sources = [] if sources == [NO_BACKBONE] else [s for s in sources if s != AUTO]
        sources = [str(Path(s).absolute()) if isinstance(s, os.PathLike) else s for s in sources]
        if transfer != "general" and (is_auto or not sources):
            raise ValueError(
                f"transfer={transfer!r} needs backbone=, the pretrained network to train"
                + (', and not "auto"' if is_auto else "")
            )
        if files and not sources:
            raise ValueError(f"weights={weights!r} needs backbone=, the network they are for")
        if files and len(files) != len(sources):
            raise ValueError(
                f"weights={weights!r} does not match {len(sources)} backbones; give a file for "
                "each, in their order, with None ('' in a command) where a backbone needs none"
            )
        recipe = AUTO if is_auto else transfer if sources else NO_BACKBONE
        return cls(recipe, list(zip(sources, files or [None] * len(sources), strict=True)))

    @property
    def usual_size(self) -> int | None:
        return _SIZES[self.recipe]


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, list | tuple):
        return list(given)
    return [] if given is None else [given]


def usual_backbone(run_dir: str | os.PathLike[str]) -> str:
    """Return the backbone of a command that names none: "auto", unless the study began without."""
    state = read_header(JournalReader(Path(run_dir).expanduser()))
    return AUTO if state is None or _began_with_auto(state) else NO_BACKBONE


def _began_with_auto(state: StudyState) -> bool:
    digests = str(state.header["fingerprint"].get(BACKBONE))
    return "kind" in state.space.parameters or digests.startswith(AUTO)
