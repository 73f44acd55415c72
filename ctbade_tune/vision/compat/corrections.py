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
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.setup.inputs import SPLITS, data_fingerprint

_COMPARED_IMAGES = 200
_TOLERANCE = 0.05  # This is a share of the outputs' spread: cached features were in half precision.


def refuse_corrected_data(began: Beginning, runner: Runner) -> None:
    if not began.has_earlier_reader or began.run_dir is None or SPLITS not in began.fingerprint:
        return
    folder = Path(began.run_dir).expanduser()
    by_image = runner.splits.mapped(runner.data.images_of, runner.splits.groups)
    now = data_fingerprint(runner.data.source, by_image)
    changed = [name for name, value in now.items() if began.fingerprint.get(name) != value]
    may_differ = began.has_earlier_greys and not runner.data.source.plain
    if not changed and may_differ and _answers_otherwise(folder, runner):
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


def _answers_otherwise(folder: Path, runner: Runner) -> bool:
    """Return whether a stored network now gives other outputs, and so sees other pixels."""
    for trial in sorted(folder.glob("trials/[0-9]*")):
        if (outputs := runner.stored_outputs(trial)) is not None:
            break
    else:
        return False
    member, rows = runner.stored_members(trial)[0], runner.splits.folds[0][1]
    places = spread(len(rows), _COMPARED_IMAGES)
    with suppress(RuntimeError, KeyError):  # It is another backbone, as the fingerprint will say.
        model = replace(runner.classifier([member]), device="cpu")
        found = log_softmax(model.logits(runner.data.images[rows[places]]), axis=1)
        stored = log_softmax(outputs[places], axis=1)
        return bool(np.abs(found - stored).max() > _TOLERANCE * np.ptp(stored) + 0.01)
    return False


def _then_and_now(folder: Path, runner: Runner) -> str:
    lines = [f"now, {line.strip()}" for line in runner.data.source.summary().splitlines()[1:]]
    with suppress(OSError, ValueError, LookupError, TypeError):
        then = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))["audit"]["reading"]
        lines += [f"then, {line}" for line in then[1:]]
    return "".join(f"\n  {line}" for line in [*lines, *runner.data.source.account.doubts])
