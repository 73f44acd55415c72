"""A study that an earlier release trained on misread data is not resumed on the corrected data."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import log_softmax

from ctbade_tune.errors import StudyMismatch
from ctbade_tune.vision.compat.beginning import Beginning
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.training.inputs import SPLITS, data_fingerprint
from ctbade_tune.vision.training.runner import TrainingRunner

_COMPARED = 200  # images
_TOLERANCE = 0.05  # of the logits' spread; stored features were in half precision


def refuse_corrected_data(began: Beginning, runner: TrainingRunner) -> None:
    if not began.has_earlier_reader or began.run_dir is None or SPLITS not in began.fingerprint:
        return
    folder, now = Path(began.run_dir).expanduser(), data_fingerprint(runner.data, runner.splits)
    changed = [name for name, value in now.items() if began.fingerprint.get(name) != value]
    if not changed and not runner.data.plain and _answers_otherwise(folder, runner):
        changed = ["the scale of the greys"]
    if changed:
        raise StudyMismatch(
            f"{folder} holds a study with other settings: {' and '.join(changed)}. Restore the "
            "files and the options. If they are as they were, this release has corrected a "
            "misreading."
            f"{_then_and_now(folder, runner)}\nIts trials and its model still open, but their "
            f"scores are of the earlier reading. To go on, use a new run_dir with "
            f"learn_from={str(folder)!r} (--learn-from)."
        )


def _answers_otherwise(folder: Path, runner: TrainingRunner) -> bool:
    """A stored network tells by its validation logits whether it sees the pixels that it saw."""
    trained = next(filter(None, map(runner.load, sorted(folder.glob("trials/[0-9]*")))), None)
    if trained is None:
        return False
    member, rows = trained.members[0], runner.splits.folds[0][1]
    places = spread(len(rows), _COMPARED)
    with suppress(RuntimeError):  # another backbone, which the fingerprint will name
        model = replace(runner.classifier([member]), device="cpu")
        found = model.logits(runner.data.images[rows[places]])
        stored = log_softmax(trained.logits[places], axis=1)
        return bool(np.abs(found - stored).max() > _TOLERANCE * np.ptp(stored) + 0.01)
    return False


def _then_and_now(folder: Path, runner: TrainingRunner) -> str:
    lines = [f"now, {line.strip()}" for line in runner.data.summary().splitlines()[1:]]
    with suppress(OSError, ValueError, LookupError, TypeError):
        then = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))["audit"]["reading"]
        lines += [f"then, {line}" for line in then[1:]]
    return "".join(f"\n  {line}" for line in [*lines, *runner.data.account.doubts])
