"""The final model, and the untuned one to compare it with. It reads no test image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ctbade_tune.classifier.one_recipe import finalists
from ctbade_tune.classifier.one_recipe.finalists import Entry
from ctbade_tune.classifier.one_recipe.retraining import Retraining, Retrainings
from ctbade_tune.classifier.plan import Choices, Selection
from ctbade_tune.classifier.stored import respecting_stored_model
from ctbade_tune.core.parameters import Floats
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.results.result import Result
from ctbade_tune.vision.metrics import fit_decision
from ctbade_tune.vision.models.cost import LATENCY
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.runner import Trained, TrainingRunner


def select(
    runner: TrainingRunner, result: Result, choices: Choices, store: Retrainings
) -> Selection:
    single, refit = not choices.ensemble, choices.refit
    if choices.finalists is None:
        entries = finalists.picked_from_trials(runner, result, store, single, refit)
    else:
        entries = finalists.retrained(runner, result, store, choices.finalists)
    chosen = finalists.within_limits(result, entries)[: 1 if single else None]
    validated = [entry.run for entry in chosen]

    # Like against like. Refitted defaults need just one validation model, for their calibration.
    defaults = [Retraining(runner.defaults, repeat) for repeat in range(len(chosen))]
    known = _defaults_at_hand(runner, result, chosen)
    held_out = [job for job in defaults if job.repeat not in known][: len(chosen) - len(known)]
    held_out = held_out[: 0 if known else 1] if refit else held_out
    refits = [job._replace(refit=True) for job in (*(e.job for e in chosen), *defaults) if refit]
    runs = store.get([*refits, *held_out])  # at once, so that no worker idles
    store.remove_unused()
    untuned_validated = [*known.values()] + [run for run in runs[len(refits) :] if run]
    final, untuned_final = validated, untuned_validated
    if refit:
        # A refit that diverged leaves its validation model in place.
        final = [run or own for run, own in zip(runs, validated, strict=False)]
        untuned_final = [run for run in runs[len(chosen) : len(refits)] if run] or untuned_validated

    model, logits = _calibrated(runner, final, validated, choices)
    untuned = (
        _calibrated(runner, untuned_final, untuned_validated, choices)[0]
        if untuned_validated
        else None
    )
    model, untuned = respecting_stored_model(model, untuned, result)
    latency = sum(entry.trial.metrics.get(LATENCY, np.nan) for entry in chosen)
    # A refit has no folds.
    latency *= len(model.members) / sum(len(own.members) for own in validated)
    total = None if np.isnan(latency) else latency
    return Selection(
        model, runner.splits.validation, logits, untuned, _rows(entries, chosen), total
    )


def _defaults_at_hand(
    runner: TrainingRunner, result: Result, chosen: list[Entry]
) -> dict[int, Trained]:
    """By repeat. The search begins with the defaults, so there is usually one training."""

    def is_default(trial: TrialRecord) -> bool:
        return runner.defaults | trial.params == runner.defaults

    entries = [each for each in chosen if is_default(each.trial)]
    if not entries and (trial := next(filter(is_default, result.trials), None)):
        entries = [own] if (own := finalists.own_entry(runner, result, trial)) else []
    return {each.repeat: each.run for each in entries}


def _calibrated(
    runner: TrainingRunner, final: Sequence[Trained], validated: Sequence[Trained], choices: Choices
) -> tuple[Classifier, Floats]:
    """`final` as one model, whose decision is fitted to the `validated` runs' logits."""
    logits = np.mean([log_softmax(run.outputs(choices.refit), axis=1) for run in validated], axis=0)
    model = runner.classifier([member for run in final for member in run.members])
    if choices.refit:
        logits = _on_the_scale_of(final, validated, logits)
    rows = runner.splits.validation
    labels, groups = runner.data.labels[rows], runner.splits.groups[rows]
    decision = fit_decision(labels, logits, choices.positive, choices.sensitivity, groups)
    return replace(model, decision=decision), logits


def _on_the_scale_of(
    refits: Sequence[Trained], validated: Sequence[Trained], logits: Floats
) -> Floats:
    """Each seed leans toward some class. Images that both sides have learnt show by how much."""
    learnt = [[run.last.learnt for run in runs if run.last] for runs in (refits, validated)]
    if sum(map(len, learnt)) < len(refits) + len(validated):
        return logits
    new, old, logits = (_centred(np.mean(each, axis=0)) for each in (*learnt, [logits]))
    stretch = (new.std(axis=0).mean() + 1e-6) / (old.std(axis=0).mean() + 1e-6)
    return np.asarray((logits - old.mean(axis=0)) * stretch + new.mean(axis=0))


def _centred(logits: Floats) -> Floats:
    return np.asarray(logits - logits.mean(axis=1, keepdims=True))


def _rows(entries: Sequence[Entry], chosen: Sequence[Entry]) -> list[dict[str, Any]]:
    trials = {entry.trial.number: entry.trial for entry in entries}
    return [
        {
            "trial": trial.number,
            "params": trial.params,
            "search_score": trial.value,
            "fresh_scores": [
                each.run.score for each in entries if each.trial is trial and each.fresh
            ],
            "trainings": sum(each.trial is trial for each in chosen),
        }
        for trial in trials.values()
    ]
