"""A finished job that is run again keeps its model, or says that it does not."""

from __future__ import annotations

import hashlib
import json
import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ctbade_tune.classifier.plan import Choices
from ctbade_tune.core.limits import Limits
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.storage.state import read_state
from ctbade_tune.study.trainer.options import RunDir
from ctbade_tune.vision.models.description import WEIGHTS, Description
from ctbade_tune.vision.models.loading import read_model
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.versions import complete_metrics

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True)
class Earlier:
    """What earlier calls have left in a run folder."""

    result: Any  # a Result, or None
    seconds: float
    limits: Limits

    @classmethod
    def in_(cls, run_dir: RunDir) -> Earlier:
        with suppress(StudyError, OSError):  # absent; or damaged, which `tune` will say
            if run_dir is not None:
                state = read_state(folder := Path(run_dir).expanduser().absolute())
                return cls(state.result(folder), state.elapsed, state.goal.limits)
        return cls(None, 0.0, {})

    @property
    def has_model(self) -> bool:
        return bool(self.result and self.result.pareto_trials)

    def finished_within(self, time_limit: float) -> bool:
        """Then what little time it left unused is not for another trial."""
        if not (self.has_model and finished_finalists(self.result)):
            return False
        return time_limit <= (stored_metrics(self.result.run_dir)["search"].get("time_limit") or 0)


def finished_blend(result: Result, choices: Choices, time_limit: float | None) -> dict[str, Any]:
    """The stored metrics, if this very call has finished. Timing would make another blend now."""
    folder, stored = result.run_dir, stored_metrics(result.run_dir)
    with suppress(LookupError, TypeError, ValueError):
        model, search = stored["model"], stored["search"]
        decision = Description.read(folder / "model").decision
        made = Choices(
            None, model["ensemble"], model["refit"], decision.positive, decision.sensitivity
        )
        is_same = made == choices and (time_limit or 0) <= (search["time_limit"] or 0)
        is_whole = all((folder / name).exists() for name in ("report.html", f"model/{WEIGHTS}"))
        if model["blended"] and is_same and is_whole and finished_finalists(result):
            return stored
    return {}


def stored_metrics(folder: Path) -> dict[str, Any]:
    """Empty if the folder has none that can be read."""
    try:
        stored = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return stored if isinstance(stored, dict) else {}


def trials_digest(result: Result) -> str:
    """A retry or another limit changes the trials without changing their number."""
    facts = (
        [(each.number, each.state, each.value) for each in result.trials],
        sorted(result.limits.items()),
    )
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def finished_finalists(result: Result) -> list[int]:
    """Their numbers, if the stored model was made of these very trials."""
    stored, digest = stored_metrics(result.run_dir), trials_digest(result)
    with suppress(LookupError, TypeError):
        best = result.pareto_trials[0].number
        stored = complete_metrics(stored, len(result.trials), best, digest)
        if stored["search"]["digest"] == digest:
            return [each["trial"] for each in stored["finalists"]]
    return []


def respecting_stored_model(
    model: Classifier, untuned: Classifier | None, result: Result
) -> tuple[Classifier, Classifier | None]:
    """The same networks under the same wishes keep their stored decision."""
    folder = result.run_dir / "model"
    try:
        stored = read_model(folder)[0]
    except ValueError:  # absent or damaged
        return model, untuned
    old, new = stored.decision, model.decision
    if old.offsets is None:  # a plain study's best trial, which was never calibrated
        return model, untuned
    same_wishes = (old.positive, old.sensitivity) == (new.positive, new.sensitivity)
    if not (same_wishes and _same_networks(stored, model)):
        if finished_finalists(result):
            changed = "networks are" if same_wishes else "positive class or sensitivity is"
            _log.warning("%s is replaced, though no trial is new: its %s changed", folder, changed)
        return model, untuned
    if new.shares and not old.shares:
        _log.warning(
            "%s keeps its stored rule, the likeliest class, which seldom finds a rare one. To have "
            "the classes weighed equally, move that folder away and run this again",
            folder,
        )
        untuned = untuned and replace(untuned, decision=replace(untuned.decision, shares=None))
    return replace(model, decision=old), untuned


def _same_networks(one: Classifier, other: Classifier) -> bool:
    return len(one.members) == len(other.members) and all(
        mine.weights.keys() == theirs.weights.keys()
        and all(torch.equal(value, theirs.weights[key]) for key, value in mine.weights.items())
        for mine, theirs in zip(one.members, other.members, strict=True)
    )
