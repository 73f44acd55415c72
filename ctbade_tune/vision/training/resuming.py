"""Whether a stored study began under version 1 of the reading rules."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctbade_tune.study.journal import JournalReader
from ctbade_tune.study.ledger import read_header
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import DataError
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.models.model import DESCRIPTION, stored_reading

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


def may_have_first_rules(run_dir: Path) -> bool:
    """Whether there is a study that does not name later rules."""
    stored = _stored_fingerprint(run_dir)
    return stored is not None and _PIXELS not in stored


def _stored_fingerprint(run_dir: Path) -> Mapping[str, Any] | None:
    ledger = read_header(JournalReader(run_dir))
    return ledger.header["fingerprint"] if ledger else None


def as_the_study_began(
    run_dir: str | os.PathLike[str], data: ImageSet, splits: Splits, folds: int | None, seed: int
) -> tuple[ImageSet, Splits] | None:
    """The set by the first rules, if that is what the study in `run_dir` was made with."""
    folder = Path(run_dir).expanduser()
    if (stored := _stored_fingerprint(folder)) is None:
        return None
    named = "the splits" in stored  # else the caller gave a fingerprint of their own
    if named and (_PIXELS in stored or _agrees(stored, data, splits)):
        return None
    if not named and not _holds_a_first_rules_model(folder):
        return None
    with suppress(DataError):  # then the study was not made so
        if earlier := data.by_first_rules():
            earlier_splits = make_splits(earlier, folds, seed)
            if not named or _agrees(stored, earlier, earlier_splits):
                return earlier, earlier_splits
    return None


def _agrees(stored: Mapping[str, Any], data: ImageSet, splits: Splits) -> bool:
    return all(stored.get(name) == now for name, now in data_fingerprint(data, splits).items())


def _holds_a_first_rules_model(folder: Path) -> bool:
    models = [*folder.glob(f"model/{DESCRIPTION}"), *folder.glob(f"trials/*/{DESCRIPTION}")]
    return bool(models) and stored_reading(models[0].parent).rules == 1
