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


@dataclass(frozen=True)
class Selection:
    model: Classifier
    validation_logits: Floats
    untuned: Classifier | None  # None if it diverged
    finalists: list[dict[str, Any]]  # best first, by their fresh scores


class _Finalist(NamedTuple):
    trial: TrialRecord
    runs: list[Trained]  # one for each fresh seed


def select(bench: Workbench, result: Result, choices: Choices, store: Retrainings) -> Selection:
    """Reads validation images only."""
    default = Retraining(bench.defaults, 0)
    finalists = _rank(_candidates(result), choices.finalists, store, default)
    chosen = [
        (Retraining(trial.params, repeat, refit=True), run)
        for trial, runs in finalists
        for repeat, run in enumerate(runs)
    ][: None if choices.ensemble else 1]
    model, logits = _calibrated(bench, [run for _, run in chosen], choices)
    if choices.refit:
        refits = store.get([job for job, _ in chosen])
        # A refit that diverged leaves its held-out twin in place.
        final = [refit or twin for refit, (_, twin) in zip(refits, chosen, strict=True)]
        model = replace(model, members=[member for run in final for member in run.members])
    [default_run] = store.get([default])
    untuned = _calibrated(bench, [default_run], choices)[0] if default_run else None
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


def _calibrated(
    bench: Workbench, runs: list[Trained], choices: Choices
) -> tuple[Classifier, Floats]:
    logits = np.mean([log_softmax(run.logits, axis=1) for run in runs], axis=0)
    labels = bench.data.labels[bench.splits.validation]
    model = bench.classifier([member for run in runs for member in run.members])
    return replace(model, decision=fit_decision(labels, logits, choices.positive)), logits
