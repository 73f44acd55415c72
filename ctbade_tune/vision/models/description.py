"""A saved model is a folder with a model.json, which this file finds and reads."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ctbade_tune.core.parameters import Params
from ctbade_tune.vision.data.greys import Reading
from ctbade_tune.vision.targets import TARGETS
from ctbade_tune.vision.targets.base import Rule
from ctbade_tune.vision.versions import todays_description

FORMAT = 6
DESCRIPTION, WEIGHTS = "model.json", "weights.pt"
OUTPUTS = "validation.npy"  # The model of a single training has its held-out outputs in this.
NOTICE = "A research tool, not a diagnostic device."


def model_folder(path: str | os.PathLike[str]) -> Path:
    given = Path(path).expanduser().absolute()
    for place in given, given / "model", *([given.parent] if given.is_file() else []):
        if (place / DESCRIPTION).is_file():
            return place
    raise FileNotFoundError(f"{path} holds no model; give the folder that has {DESCRIPTION}")


@dataclass(frozen=True)
class Description:
    """This is a model.json, in today's format whichever it was stored in."""

    classes: list[str]
    size: int
    channels: int
    members: list[Params]
    coefficients: list[float]
    backbones: dict[str, dict[str, Any]]
    decision: Rule
    synthetic: bool
    reading: Reading
    target: str
    unit: str
    depth: int
    is_calibrated: bool
    as_stored: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> Description:
        with blaming_damage(folder):
            stored = json.loads((folder / DESCRIPTION).read_text(encoding="utf-8"))
            if stored["format"] <= FORMAT:
                stored = todays_description(stored) | {"as_stored": stored}
                decision = TARGETS[stored["target"]].rule(**stored["decision"])
                stored |= {"decision": decision, "reading": Reading.from_json(stored["reading"])}
                return cls(**{field.name: stored[field.name] for field in fields(cls)})
        raise ValueError(
            f"the model in {folder} has format version {stored['format']}, newer than the {FORMAT} "
            "that this release reads; upgrade ctbade_tune"
        )

    @property
    def backbone_rules(self) -> int | None:
        """This version of the rules cut its first backbone, if it has one."""
        return next((int(backbone["rules"]) for backbone in self.backbones.values()), None)


@contextmanager
def blaming_damage(folder: Path) -> Iterator[None]:
    """Turn any error in the block into one that says that the model in `folder` is damaged."""
    try:
        yield
    except Exception as error:  # torch raises many kinds on a damaged or hostile file.
        reason = type(error).__name__
        raise ValueError(f"the model in {folder} is damaged ({reason}); copy it again") from error
