"""A model's folder, and its model.json."""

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
from ctbade_tune.vision.metrics import Decision
from ctbade_tune.vision.versions import complete_description

FORMAT = 4
DESCRIPTION, WEIGHTS = "model.json", "weights.pt"
NOTICE = "A research tool, not a diagnostic device."


def model_folder(path: str | os.PathLike[str]) -> Path:
    given = Path(path).expanduser().absolute()
    for place in given, given / "model", *[given.parent] * given.is_file():
        if (place / DESCRIPTION).is_file():
            return place
    raise FileNotFoundError(f"{path} holds no model; give the folder that has {DESCRIPTION}")


@dataclass(frozen=True)
class Description:
    """What model.json says, whichever its format."""

    classes: list[str]
    size: int
    channels: int
    members: list[Params]
    backbone: dict[str, Any] | None
    blend: dict[str, Any] | None
    decision: Decision
    synthetic: bool
    reading: Reading

    @classmethod
    def read(cls, folder: Path) -> Description:
        with blaming_damage(folder):
            stored = json.loads((folder / DESCRIPTION).read_text(encoding="utf-8"))
            if stored["format"] <= FORMAT:
                stored = complete_description(stored)
                offsets = stored["decision"]["offsets"]
                decision = Decision(**stored["decision"] | {"offsets": offsets and tuple(offsets)})
                stored |= {"decision": decision, "reading": Reading.from_json(stored["reading"])}
                return cls(**{each.name: stored[each.name] for each in fields(cls)})
        raise ValueError(
            f"the model in {folder} has format version {stored['format']}, newer than the {FORMAT} "
            "that this release reads; upgrade ctbade_tune"
        )

    @property
    def backbone_rules(self) -> int | None:
        return int(self.backbone["rules"]) if self.backbone else None


@contextmanager
def blaming_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # torch raises many kinds on a damaged or hostile file
        reason = type(error).__name__
        raise ValueError(f"the model in {folder} is damaged ({reason}); copy it again") from error
