"""A finished job that is run again keeps its model, or says that it does not."""

from __future__ import annotations

import hashlib
import json
import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ctbade_tune.results.result import Result
from ctbade_tune.vision.models.model import Classifier, read_model
from ctbade_tune.vision.versions import complete_metrics

_log = logging.getLogger("ctbade_tune")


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
