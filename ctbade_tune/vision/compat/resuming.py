"""What a stored study began with, where that is not today's way."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from ctbade_tune.core.parameters import Params
from ctbade_tune.study.storage.journal import JournalReader
from ctbade_tune.study.storage.state import StudyState, read_header
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import DataError
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.model import DESCRIPTION, Description

BACKBONE = "the backbone"
_PIXELS = "the pixels"


def data_fingerprint(data: ImageSet, splits: Splits) -> dict[str, Any]:
    sides = [part.tolist() for part in (splits.test, *(held for _, held in splits.folds))]
    reading = data.reading
    # The digest follows the files, so how they became pixels is named where that is a choice.
    pixels = f"rules {reading.rules}, window {reading.window}, slices {reading.slices}"
    pixels += ", all deep pictures as CT" * (reading.deep_is_ct and bool(reading.ranges))
    return {
        "the data set": f"{len(data)} images of {data.classes}, digest {data.digest}",
        "the image size": f"{data.size} px, {data.channels} channels",
        "the splits": hashlib.sha256(repr(sides).encode()).hexdigest()[:16],
        **({} if data.plain or reading.rules == 1 else {_PIXELS: pixels}),
    }


class StoredStudy:
    def __init__(self, folder: Path, state: StudyState) -> None:
        header = state.header
        self.space, self._fingerprint = state.space.parameters, header["fingerprint"]
        self.max_epochs: int | None = header["max_epochs"]
        self.is_of_first_release: bool = header.get("first_format", 1) == 1
        self._folder = folder

    @cached_property
    def _model(self) -> Description | None:
        """Where the caller gave a fingerprint of their own, only a model tells how it was made."""
        for pattern in ("model", "trials/*"):
            for path in self._folder.glob(f"{pattern}/{DESCRIPTION}"):
                with suppress(OSError, ValueError):
                    return Description.read(path.parent)
        return None

    @classmethod
    def find(cls, run_dir: str | os.PathLike[str] | None) -> StoredStudy | None:
        if run_dir is None:
            return None
        state = read_header(JournalReader(folder := Path(run_dir).expanduser()))
        return cls(folder, state) if state else None

    @property
    def may_have_first_rules(self) -> bool:
        """Whether it names no later rules for reading images."""
        return _PIXELS not in self._fingerprint

    @property
    def unsearched(self) -> Params:
        """The values that it has trained with outside its space, as far as a model shows them."""
        params = self._model.members[0] if self._model else {}
        return {name: value for name, value in params.items() if name not in self.space}

    def backbone(self, given: Backbone) -> Backbone:
        digest, model = self._fingerprint.get(BACKBONE), self._model
        rules = model.backbone_rules if model and digest is None else None
        return given.as_stored(digest=digest, rules=rules)

    def earlier_data(
        self, data: ImageSet, splits: Splits, folds: int | None, seed: int
    ) -> tuple[ImageSet, Splits] | None:
        """The set by the first rules, if that is what the study was made with."""
        named = "the splits" in self._fingerprint
        if named and (not self.may_have_first_rules or self._agrees(data, splits)):
            return None
        if not named and not (self._model and self._model.reading.rules == 1):
            return None
        with suppress(DataError):  # then the study was not made so
            if earlier := data.by_first_rules():
                earlier_splits = make_splits(earlier, folds, seed)
                if not named or self._agrees(earlier, earlier_splits):
                    return earlier, earlier_splits
        return None

    def _agrees(self, data: ImageSet, splits: Splits) -> bool:
        now = data_fingerprint(data, splits)
        return all(self._fingerprint.get(name) == value for name, value in now.items())
