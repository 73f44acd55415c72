"""The test split is read once, here, when every choice has been made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ctbade_tune.classifier.cases import confident_cases
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.final_model import FinalModel
from ctbade_tune.classifier.prediction_record import prediction_record
from ctbade_tune.classifier.stored import trials_digest
from ctbade_tune.classifier.subgroup_figures import Scored
from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.results.result import Result
from ctbade_tune.vision.data.audit import Audit
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.shortcuts import shortcut_features, shortcut_outputs
from ctbade_tune.vision.data.stacks import Inputs, subset
from ctbade_tune.vision.data.subgroups import Subgroups
from ctbade_tune.vision.kinds.base import family
from ctbade_tune.vision.metrics import positives_needed
from ctbade_tune.vision.models.cost import PARAMETERS, count_parameters
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.targets.base import Cases, Figures
from ctbade_tune.vision.training.pace import STEPS_DONE

FORMAT = 5


def assess(
    runner: Runner,
    result: Result,
    choices: Choices,
    models: list[FinalModel],
    audit: Audit,
    subgroups: Mapping[str, Subgroups],
) -> Assessment:
    """Score the tuned model, any untuned one and the shortcuts on the test split."""
    (tuned, *untuned), splits, target = models, runner.splits, runner.target
    model, decision, test, data = tuned.model, tuned.model.decision, splits.test, runner.data.source
    cases, images = runner.cases(test), subset(runner.data.images, test)
    predictions, *others = _predictions([final.model for final in models], images)
    scored = Scored(model, runner.data, test, predictions, cases.groups)
    held_out = Scored(
        model,
        runner.data,
        tuned.rows,
        decision.calibrated(tuned.outputs),
        splits.groups[tuned.rows],
    )
    baselines, tuning = {}, None
    if untuned:
        plain = untuned[0].model
        baselines["untuned"] = target.figures(others[0], cases, plain.decision)
        counts = {"networks": len(model.members), "untuned_networks": len(plain.members)}
        tuning = target.gain((predictions, decision), (others[0], plain.decision), cases) | counts
    baselines |= target.baselines(runner.data.labels[splits.development], cases)
    for name, features in shortcut_features(runner.data).items():
        baselines[name] = _by_shortcut(runner, choices, features)
    validation = target.figures(held_out.predictions, runner.cases(tuned.rows), decision)
    making = {"picked": not choices.finalists, "ensemble": choices.ensemble}
    metrics = {
        "format": FORMAT,
        "notice": NOTICE,
        "data": data.name,
        "synthetic": data.synthetic,
        "device": " and ".join(tuned.devices) or None,
        "target": data.target,
        "unit": data.unit,
        "classes": data.classes,
        "positive": None if choices.positive is None else data.classes[choices.positive],
        "test": (
            figures := counted(target.figures(predictions, cases, decision), runner.data, test)
        ),
        "test_by_patient": by_patient(model, predictions, cases, figures),
        "validation": counted(validation, runner.data, tuned.rows),
        "baselines": {name: counted(own, runner.data, test) for name, own in baselines.items()},
        "subgroups": scored.by_subgroup(subgroups),
        "sites": scored.by_familiarity(splits.development),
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
        "best_params": _as_it_ran(result.pareto_trials[0]),
        "finalists": tuned.finalists,
        "blends": tuned.options,
        "audit": asdict(audit),
    }
    record = prediction_record([scored, held_out], _split_names(runner), splits.groups, subgroups)
    return replace(assessment_of(runner, model, metrics, predictions), record=record)


def _as_it_ran(trial: TrialRecord) -> Params:
    """Return a trial's parameters, with the steps that it really ran."""
    has_steps = "steps" in trial.params and STEPS_DONE in trial.metrics
    return trial.params | ({"steps": round(trial.metrics[STEPS_DONE])} if has_steps else {})


def _split_names(runner: Runner) -> list[str]:
    """Return each case's split. With several folds, every development case is a training one."""
    splits, names = runner.splits, np.full(len(runner.data), "train", object)
    names[splits.validation] = "val" if len(splits.folds) == 1 else "train"
    names[splits.test] = "test"
    return list(names)


def counted(figures: Figures, data: CaseSet, rows: Ints) -> Figures:
    """Return the figures of these cases, with how many those are and how many images they have."""
    return figures | {"cases": len(rows), "images": int(data.depths[rows].sum())}


def by_patient(
    model: Classifier, predictions: Floats, cases: Cases, test: Figures
) -> Figures | None:
    """Return the figures by patient, which are those of the `test` if each patient is one stack."""
    if model.depth and len(set(cases.patients) - {""}) == len(predictions):
        own = {name: figure for name, figure in test.items() if name not in ("cases", "images")}
        return own | {"patients": len(predictions), "with_several_labels": 0}
    return model.labelling.by_patient(predictions, cases, model.decision)


def _by_shortcut(runner: Runner, choices: Choices, features: Floats) -> Figures:
    target, learnt, test = runner.target, runner.splits.development, runner.splits.test
    outputs = shortcut_outputs(features, runner.data, target, learnt)
    rule = target.calibrate(outputs[learnt], runner.cases(learnt), (choices.positive, None))
    return target.figures(rule.calibrated(outputs[test]), runner.cases(test), rule)


def assessment_of(
    runner: Runner, model: Classifier, metrics: dict[str, Any], predictions: Floats
) -> Assessment:
    """Return what the report needs, given the model's figures and its test predictions."""
    data, test = runner.data, runner.splits.test
    shown = confident_cases(data, test, model, predictions)
    return Assessment(metrics, data.labels[test], predictions, shown)


def _predictions(models: list[Classifier], images: Inputs) -> list[Floats]:
    """Return each model's predictions. They run as one, since they share their costliest stages."""
    members = [member for model in models for member in model.members]
    backbones = {name: backbone for model in models for name, backbone in model.backbones.items()}
    outputs = iter(replace(models[0], members=members, backbones=backbones).member_outputs(images))
    return [
        model.decision.calibrated(
            np.sum([member.coefficient * next(outputs) for member in model.members], axis=0)
        )
        for model in models
    ]


def describe_model(model: Classifier) -> dict[str, Any]:
    rule = {"threshold": None, "shares": None} | model.decision.facts(model.classes)
    return {
        "networks": len(model.members),
        PARAMETERS: sum(map(count_parameters, model.networks)),
        "backbone": " and ".join(backbone.name for backbone in model.backbones.values()) or None,
        "blended": len({(family(m.params), m.coefficient) for m in model.members}) > 1,
        "size": model.size,
        **{name: fact for name, fact in rule.items() if name != "positive"},
    }


def wanted_sensitivity(runner: Runner, choices: Choices, rows: Ints) -> dict[str, Any] | None:
    """Return the wanted sensitivity, and how many independent positives its threshold rests on.

    Of several findings, the rarest is counted.
    """
    if choices.sensitivity is None:
        return None
    labels, groups = runner.data.labels[rows], runner.splits.groups[rows]
    are_positive = np.atleast_2d((1 if choices.positive is None else choices.positive) == labels.T)
    return {
        "value": choices.sensitivity,
        "positives": min(len(np.unique(groups[own])) for own in are_positive),
        "positives_needed": positives_needed(choices.sensitivity),
    }
