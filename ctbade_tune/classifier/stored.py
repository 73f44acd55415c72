"""This module reads what earlier calls left, so that a finished job keeps its model."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ctbade_tune.classifier.candidates import agree
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.storage.state import read_state
from ctbade_tune.study.trainer.options import RunDir
from ctbade_tune.vision.models.description import WEIGHTS, Description
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.versions import todays_metrics


def earlier_study(run_dir: RunDir) -> tuple[Result | None, float]:
    """Return the folder's study, if it has one, and the seconds that its journal records."""
    with suppress(StudyError, OSError):  # It is absent; or it is damaged, which `tune` will say.
        if run_dir is not None:
            state = read_state(folder := Path(run_dir).expanduser().absolute())
            return state.result(folder), state.elapsed
    return None, 0.0


def stored_metrics(folder: Path) -> dict[str, Any]:
    """Return the folder's metrics.json as it is, or nothing if there is none that can be read."""
    try:
        stored = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) else {}


def trials_digest(result: Result) -> str:
    """Return a digest of the trials, which a retry or another limit changes, unlike their count."""
    trials = [(trial.number, trial.state, trial.value) for trial in result.trials]
    facts = trials, sorted(result.limits.items())
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def finished_metrics(runner: Runner, result: Result, choices: Choices) -> dict[str, Any]:
    """Return the stored metrics in today's format, if they and model/ are of these very trials."""
    folder, digest = result.run_dir, trials_digest(result)
    with suppress(LookupError, TypeError, ValueError):
        model = Description.read(folder / "model")
        now = {
            "trials": len(result.trials),
            "best": result.pareto_trials[0].number,
            "digest": digest,
            "folds": len(runner.splits.folds),
            "choices": asdict(choices),
            "decision": model.as_stored["decision"],
        }
        stored = todays_metrics(stored_metrics(folder), now)
        # A plain `tune` may have put its best trial there since, which is not calibrated.
        is_the_jobs = model.is_calibrated and (folder / "model" / WEIGHTS).exists()
        unsearched = {n: value for n, value in runner.defaults.items() if n not in result.space}
        is_unedited = all(agree(params, unsearched) for params in model.members)
        if stored["search"]["digest"] == digest and is_the_jobs and is_unedited:
            return stored
    return {}
