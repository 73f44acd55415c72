"""The test split is read once, here, when every choice has been made."""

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
from ctbade_tune.vision.models.cost import PARAMETERS, count_parameters
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.runner import Runner

FORMAT = 4


def assess(
    runner: Runner, result: Result, choices: Choices, models: list[FinalModel], audit: Audit
) -> Assessment:
    """Score the tuned model, any untuned one and the file properties on the test split."""
    (tuned, *untuned), data, splits, target = models, runner.data, runner.splits, runner.target
    model, decision, test = tuned.model, tuned.model.decision, splits.test
    cases = runner.cases(test)
    predictions, *others = _predictions([final.model for final in models], data.images[test])
    baselines, tuning = {}, None
    if untuned:
        plain = untuned[0].model
        baselines["untuned"] = target.figures(others[0], cases, plain.decision)
        counts = {"networks": len(model.members), "untuned_networks": len(plain.members)}
        tuning = target.gain(predictions, others[0], cases) | counts
    if data.files:
        guesses = file_property_probabilities(data, splits.development, test)
        rule = Decision(positive=choices.positive, shares=decision.shares)
        baselines["file_properties"] = target.figures(guesses, cases, rule)
    held_out = decision.probabilities(tuned.outputs)
    making = {"picked": not choices.finalists, "ensemble": choices.ensemble}
    metrics = {
        "format": FORMAT,
        "notice": NOTICE,
        "data": data.name,
        "synthetic": data.synthetic,
        "device": " and ".join(tuned.devices) or None,
        "classes": data.classes,
        "positive": None if choices.positive is None else data.classes[choices.positive],
        "test": target.figures(predictions, cases, decision),
        "test_by_patient": target.by_patient(predictions, cases, decision),
        "validation": target.figures(held_out, runner.cases(tuned.rows), decision),
        "baselines": baselines,
        "tuning": tuning,
        "wanted_sensitivity": wanted_sensitivity(runner, choices, tuned.rows),
        "model": describe_model(model) | tuned.facts | making,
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
    return assessment_of(runner, model, metrics, predictions)


def assessment_of(
    runner: Runner, model: Classifier, metrics: dict[str, Any], predictions: Floats
) -> Assessment:
    """Return what the report needs, given the model's figures and its test predictions."""
    data, test = runner.data, runner.splits.test
    shown = confident_cases(data, test, model, predictions)
    return Assessment(metrics, data.labels[test], predictions, shown)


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
