"""After the search: train the best few again on fresh seeds, since a best score is partly luck."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax

from ctbade_tune.errors import StudyError
from ctbade_tune.findings import findings_of
from ctbade_tune.parameters import Floats
from ctbade_tune.records import TrialRecord
from ctbade_tune.result import Result
from ctbade_tune.vision.evaluation.retraining import Retraining, Retrainings
from ctbade_tune.vision.metrics import fit_decision
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.workbench import Trained, Workbench

_SEEDS = 2


@dataclass(frozen=True)
class Choices:
    """How the final model is made; `tune_classifier` documents them."""

    finalists: int
    ensemble: bool
    refit: bool
    positive: int | None
    sensitivity: float | None


@dataclass(frozen=True)
class Selection:
    model: Classifier
    validation_logits: Floats
    untuned: Classifier | None  # the defaults, made as `model` is; None if they diverged
    finalists: list[dict[str, Any]]  # best first, by their fresh scores


class _Finalist(NamedTuple):
    trial: TrialRecord
    runs: list[Trained]  # one for each fresh seed


def select(bench: Workbench, result: Result, choices: Choices, store: Retrainings) -> Selection:
    """Reads validation images only."""
    finalists = _rank(_candidates(result), choices.finalists, store, Retraining(bench.defaults, 0))
    chosen = [
        (Retraining(trial.params, repeat), run)
        for trial, runs in finalists
        for repeat, run in enumerate(runs)
    ][: None if choices.ensemble else 1]
    model, logits = _finished(bench, chosen, choices, store)
    untuned = _untuned(bench, len(chosen), choices, store)
    store.remove_unused()
    rows = [
        {
            "trial": trial.number,
            "params": trial.params,
            "search_score": trial.value,
            "fresh_scores": [run.score for run in runs],
        }
        for trial, runs in finalists
    ]
    return Selection(model, logits, untuned, rows)


def _candidates(result: Result) -> list[TrialRecord]:
    """The recommended trial first. A finished job keeps its finalists, and so its model."""
    earlier: set[int] = set()
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((result.run_dir / "metrics.json").read_text(encoding="utf-8"))
        if stored["search"]["trials"] == len(result.trials):
            earlier = {finalist["trial"] for finalist in stored["finalists"]}
    return sorted(findings_of(result).ranking, key=lambda trial: trial.number not in earlier)


def _rank(
    candidates: list[TrialRecord], count: int, store: Retrainings, alongside: Retraining
) -> list[_Finalist]:
    """The first `count` that diverge on no fresh seed. `alongside` shares their workers."""
    finalists: list[_Finalist] = []
    while candidates and (seats := count - len(finalists)):
        entrants, candidates = candidates[:seats], candidates[seats:]
        jobs = [Retraining(trial.params, repeat) for trial in entrants for repeat in range(_SEEDS)]
        outcomes = store.get([*jobs, alongside])
        for at, trial in enumerate(entrants):
            runs = [run for run in outcomes[at * _SEEDS : (at + 1) * _SEEDS] if run]
            if len(runs) == _SEEDS:
                finalists.append(_Finalist(trial, runs))
    if not finalists:
        raise StudyError("every complete trial diverged on a fresh seed; lower the range of lr")
    return sorted(finalists, key=lambda finalist: -sum(run.score for run in finalist.runs))


def _untuned(
    bench: Workbench, count: int, choices: Choices, store: Retrainings
) -> Classifier | None:
    """Like against like: as many trainings of the defaults, without those that diverge."""
    jobs = [Retraining(bench.defaults, repeat) for repeat in range(count)]
    sound = [(job, run) for job, run in zip(jobs, store.get(jobs), strict=True) if run]
    return _finished(bench, sound, choices, store)[0] if sound else None


def _finished(
    bench: Workbench, chosen: list[tuple[Retraining, Trained]], choices: Choices, store: Retrainings
) -> tuple[Classifier, Floats]:
    """These trainings as one model, calibrated and perhaps refitted, and its validation logits."""
    runs, rows = [run for _, run in chosen], bench.splits.validation
    logits = np.mean([log_softmax(run.logits, axis=1) for run in runs], axis=0)
    labels, groups = bench.data.labels[rows], bench.splits.groups[rows]
    decision = fit_decision(labels, logits, choices.positive, choices.sensitivity, groups)
    if choices.refit:
        refits = store.get([job._replace(refit=True) for job, _ in chosen])
        # A refit that diverged leaves its held-out twin in place.
        runs = [refit or twin for refit, twin in zip(refits, runs, strict=True)]
    model = bench.classifier([member for run in runs for member in run.members])
    return replace(model, decision=decision), logits
