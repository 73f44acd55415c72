"""The one reading of the test split, when every choice has been made."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ctbade_tune.classifier.auto.together import logits_of_blends
from ctbade_tune.classifier.cases import confident_cases
from ctbade_tune.classifier.plan import Choices, Selection
from ctbade_tune.classifier.stored import trials_digest
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.result import Result
from ctbade_tune.vision.data.audit import Audit
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.shortcuts import file_property_probabilities
from ctbade_tune.vision.metrics import (
    Decision,
    auc_gain,
    evaluate,
    evaluate_by_patient,
    positives_needed,
)
from ctbade_tune.vision.models.cost import LATENCY, PARAMETERS, count_parameters
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.runner import TrainingRunner

FORMAT = 3


def assess(
    runner: TrainingRunner, result: Result, choices: Choices, selection: Selection, audit: Audit
) -> Assessment:
    data, splits, model = runner.data, runner.splits, selection.model
    test, decision = splits.test, model.decision
    labels, groups = data.labels[test], splits.groups[test]
    patients = [data.patients[at] for at in test]

    def scored(rows: Ints, probabilities: Floats, how: Decision) -> dict[str, Any]:
        return evaluate(data.labels[rows], probabilities, how, splits.groups[rows])

    models = [model, *filter(None, [selection.untuned])]
    probabilities, *others = _probabilities(models, data.images[test])
    baselines, tuning = {}, None
    if untuned := selection.untuned:
        [guesses] = others
        baselines["untuned"] = scored(test, guesses, untuned.decision)
        counts = {"networks": len(model.members), "untuned_networks": len(untuned.members)}
        tuning = auc_gain(labels, probabilities, guesses, groups) | counts
    if data.files:
        guesses = file_property_probabilities(data, splits.development, test)
        rule = Decision(positive=choices.positive, shares=decision.shares)
        baselines["file_properties"] = scored(test, guesses, rule)
    validation = decision.probabilities(selection.validation_logits)
    metrics = {
        "format": FORMAT,
        "notice": NOTICE,
        "data": data.name,
        "synthetic": data.synthetic,
        "classes": data.classes,
        "positive": None if choices.positive is None else data.classes[choices.positive],
        "test": scored(test, probabilities, decision),
        "test_by_patient": evaluate_by_patient(labels, probabilities, decision, groups, patients),
        "validation": scored(selection.validation_rows, validation, decision),
        "baselines": baselines,
        "tuning": tuning,
        "wanted_sensitivity": sensitivity_wish(runner, choices, selection.validation_rows),
        "model": describe_model(model) | _making(choices, selection),
        "search": {
            "trials": len(result.trials),
            "metric": runner.metric,
            "seed": result.seed,
            "digest": trials_digest(result),
        },
        "limits": {name: list(ends) for name, ends in result.limits.items()},
        "best_params": selection.finalists[0]["params"],
        "finalists": selection.finalists,
        "audit": asdict(audit),
    }
    cases = confident_cases(data, test, model, probabilities)
    return Assessment(metrics, labels, probabilities, cases)


def _probabilities(models: list[Classifier], images: Pixels) -> list[Floats]:
    """Blends have their costliest networks in common, so those run once."""
    if not all(each.blend for each in models):
        return [each.predict_proba(images) for each in models]
    logits = logits_of_blends(models, images)
    return [each.decision.probabilities(own) for each, own in zip(models, logits, strict=True)]


def _making(choices: Choices, selection: Selection) -> dict[str, Any]:
    wishes = {"picked": choices.finalists is None, "refit": choices.refit}
    return {LATENCY: selection.latency_ms, **wishes, "ensemble": choices.ensemble}


def describe_model(model: Classifier) -> dict[str, Any]:
    decision = model.decision
    return {
        "networks": len(model.members),
        PARAMETERS: sum(map(count_parameters, model.networks)),
        "backbone": " and ".join(each.name for each in model.backbones) or None,
        "blended": model.blend is not None,
        "size": model.size,
        "threshold": decision.threshold,
        "shares": decision.shares and list(decision.shares),
    }


def sensitivity_wish(runner: TrainingRunner, choices: Choices, rows: Ints) -> dict[str, Any] | None:
    """The wanted sensitivity, and how many independent positives its threshold rests on."""
    if choices.sensitivity is None:
        return None
    positives = runner.splits.groups[rows[runner.data.labels[rows] == choices.positive]]
    return {
        "value": choices.sensitivity,
        "positives": len(np.unique(positives)),
        "positives_needed": positives_needed(choices.sensitivity),
    }
