"""The one reading of the test split, when every choice has been made."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ctbade_tune.classifier.cases import confident_cases
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.final_model import FinalModel
from ctbade_tune.classifier.stored import trials_digest
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.result import Result
from ctbade_tune.vision.data.audit import Audit
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.shortcuts import file_property_probabilities
from ctbade_tune.vision.kinds.base import family
from ctbade_tune.vision.metrics import Decision, positives_needed
from ctbade_tune.vision.models.cost import LATENCY, PARAMETERS, count_parameters
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.runner import Runner

FORMAT = 4


def assess(
    runner: Runner,
    result: Result,
    choices: Choices,
    tuned: FinalModel,
    untuned: Classifier | None,
    audit: Audit,
) -> Assessment:
    """Score the model and its baselines on the test split, and return what the report needs."""
    data, splits, target, model = runner.data, runner.splits, runner.target, tuned.model
    test, decision = splits.test, model.decision
    labels, groups = data.labels[test], splits.groups[test]
    patients = [data.patients[at] for at in test]

    def figures(rows: Ints, predictions: Floats, rule: Decision) -> dict[str, Any]:
        return target.figures(predictions, data.labels[rows], splits.groups[rows], rule)

    predictions, *others = _predictions([model, *filter(None, [untuned])], data.images[test])
    baselines, tuning = {}, None
    if untuned:
        baselines["untuned"] = figures(test, others[0], untuned.decision)
        counts = {"networks": len(model.members), "untuned_networks": len(untuned.members)}
        tuning = target.gain(predictions, others[0], labels, groups) | counts
    if data.files:
        guesses = file_property_probabilities(data, splits.development, test)
        rule = Decision(positive=choices.positive, shares=decision.shares)
        baselines["file_properties"] = figures(test, guesses, rule)
    making = {
        "picked": not choices.finalists,
        "refit": tuned.has_refits,
        "ensemble": choices.ensemble,
    }
    metrics = {
        "format": FORMAT,
        "notice": NOTICE,
        "data": data.name,
        "synthetic": data.synthetic,
        "device": " and ".join(tuned.devices) or None,
        "classes": data.classes,
        "positive": None if choices.positive is None else data.classes[choices.positive],
        "test": figures(test, predictions, decision),
        "test_by_patient": target.figures_by_patient(
            predictions, labels, groups, decision, patients
        ),
        "validation": figures(tuned.rows, decision.probabilities(tuned.outputs), decision),
        "baselines": baselines,
        "tuning": tuning,
        "wanted_sensitivity": wanted_sensitivity(runner, choices, tuned.rows),
        "model": describe_model(model) | {LATENCY: tuned.latency_ms, **making},
        "search": {
            "trials": len(result.trials),
            "metric": runner.metric,
            "seed": result.seed,
            "folds": len(splits.folds),
            "digest": trials_digest(result),
            "choices": asdict(choices),
        },
        "limits": {name: list(ends) for name, ends in result.limits.items()},
        "best_params": tuned.finalists[0]["params"],
        "finalists": tuned.finalists,
        "audit": asdict(audit),
    }
    return Assessment(metrics, labels, predictions, confident_cases(data, test, model, predictions))


def reassess(runner: Runner, model: Classifier, metrics: dict[str, Any]) -> Assessment:
    """Return what the report needs for a model whose figures are already stored."""
    data, test = runner.data, runner.splits.test
    predictions = model.probabilities(data.images[test])
    cases = confident_cases(data, test, model, predictions)
    return Assessment(metrics, data.labels[test], predictions, cases)


def _predictions(models: list[Classifier], images: Pixels) -> list[Floats]:
    """Return each model's predictions. They run as one, since they share their costliest stages."""
    members = [member for model in models for member in model.members]
    backbones = {name: backbone for model in models for name, backbone in model.backbones.items()}
    outputs = iter(replace(models[0], members=members, backbones=backbones).member_outputs(images))
    return [
        model.decision.probabilities(
            np.sum([member.coefficient * next(outputs) for member in model.members], axis=0)
        )
        for model in models
    ]


def describe_model(model: Classifier) -> dict[str, Any]:
    decision = model.decision
    return {
        "networks": len(model.members),
        PARAMETERS: sum(map(count_parameters, model.networks)),
        "backbone": " and ".join(backbone.name for backbone in model.backbones.values()) or None,
        "blended": len({(family(m.params), m.coefficient) for m in model.members}) > 1,
        "size": model.size,
        "threshold": decision.threshold,
        "shares": decision.shares and list(decision.shares),
    }


def wanted_sensitivity(runner: Runner, choices: Choices, rows: Ints) -> dict[str, Any] | None:
    """Return the wanted sensitivity, and how many independent positives its threshold rests on."""
    if choices.sensitivity is None:
        return None
    positives = runner.splits.groups[rows[runner.data.labels[rows] == choices.positive]]
    return {
        "value": choices.sensitivity,
        "positives": len(np.unique(positives)),
        "positives_needed": positives_needed(choices.sensitivity),
    }
