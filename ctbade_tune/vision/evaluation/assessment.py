"""The one reading of the test split, when every choice has been made."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import PurePath
from typing import Any

import numpy as np

from ctbade_tune.parameters import Floats, Ints
from ctbade_tune.records import Assessment, Case
from ctbade_tune.result import Result
from ctbade_tune.vision.data.audit import Audit
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.formats.opened import spread
from ctbade_tune.vision.data.shortcuts import file_property_probabilities
from ctbade_tune.vision.evaluation.finalists import Choices, Selection
from ctbade_tune.vision.evaluation.gradcam import grad_cam
from ctbade_tune.vision.metrics import Decision, evaluate, mean_by
from ctbade_tune.vision.models.model import NOTICE, Classifier
from ctbade_tune.vision.training.workbench import Workbench

FORMAT = 2
_MOST_SHEETS, _ON_A_SHEET = 30, 24
_CASES = 4  # right ones, and as many wrong ones


def assess(
    bench: Workbench, result: Result, choices: Choices, selection: Selection, audit: Audit
) -> Assessment:
    data, splits, model = bench.data, bench.splits, selection.model
    test, decision = splits.test, model.decision

    def scored(rows: Ints, probabilities: Floats, how: Decision) -> dict[str, Any]:
        return evaluate(data.labels[rows], probabilities, how, splits.groups[rows])

    probabilities = model.predict_proba(data.images[test])
    baselines = {}
    if untuned := selection.untuned:
        guesses = untuned.predict_proba(data.images[test])
        baselines["untuned"] = scored(test, guesses, untuned.decision)
    if data.files:
        guesses = file_property_probabilities(data, splits.development, test)
        baselines["file_properties"] = scored(test, guesses, Decision(positive=choices.positive))
    validation = decision.probabilities(selection.validation_logits)
    metrics = {
        "format": FORMAT,
        "notice": NOTICE,
        "data": data.name,
        "synthetic": data.synthetic,
        "classes": data.classes,
        "positive": None if choices.positive is None else data.classes[choices.positive],
        "test": scored(test, probabilities, decision),
        "test_by_patient": _by_patient(bench, probabilities, decision),
        "validation": scored(splits.validation, validation, decision),
        "baselines": baselines,
        "model": {
            "networks": len(model.members),
            "backbone": model.backbone and model.backbone.name,
            "size": model.size,
            "threshold": decision.threshold,
            "refit": choices.refit,
        },
        "search": {"trials": len(result.trials), "metric": bench.metric, "seed": result.seed},
        "best_params": selection.finalists[0]["params"],
        "finalists": selection.finalists,
        "audit": asdict(audit),
    }
    return Assessment(
        metrics, data.labels[test], probabilities, _cases(bench, model, probabilities)
    )


def _by_patient(
    bench: Workbench, probabilities: Floats, decision: Decision
) -> dict[str, Any] | None:
    """From each patient's mean probabilities, if patients have several images and one label.

    An image with no patient counts as one. A few patients with several labels are left out.
    """
    data, test = bench.data, bench.splits.test
    owners = [data.patients[at] or at for at in test]
    _, means = mean_by(owners, probabilities)
    _, shares = mean_by(owners, np.eye(len(data.classes))[data.labels[test]])
    one_label = shares.max(axis=1) == 1
    labels = shares[one_label].argmax(axis=1)
    if len(means) == len(test) or one_label.mean() < 0.8 or len(set(labels)) < len(data.classes):
        return None
    groups = np.array(list(dict(zip(owners, bench.splits.groups[test], strict=True)).values()))
    figures = evaluate(labels, means[one_label], decision, groups[one_label])
    figures["patients"] = figures.pop("images")
    return figures | {"with_several_labels": int((~one_label).sum())}


def class_samples(data: ImageSet, rows: Ints) -> dict[str, Pixels]:
    """For each class some of these images, from all over the set."""
    samples = {}
    for label, name in enumerate(data.classes[:_MOST_SHEETS]):
        own = rows[data.labels[rows] == label]
        samples[name] = np.asarray(data.images[own[spread(len(own), _ON_A_SHEET)]])
    return samples


def _cases(bench: Workbench, model: Classifier, probabilities: Floats) -> list[Case]:
    """The most confident right and wrong answers, taking the classes in turn."""
    data, test = bench.data, bench.splits.test
    labels, predicted = data.labels[test], model.decision.predict(probabilities)
    confidence = probabilities[np.arange(len(test)), predicted]
    shown: list[int] = []
    for right in (True, False):
        ranked = [at for at in np.argsort(-confidence) if (predicted[at] == labels[at]) == right]
        by_class = [[at for at in ranked if labels[at] == c] for c in range(len(data.classes))]
        turns = sorted((turn, at) for cases in by_class for turn, at in enumerate(cases))
        shown += [at for _, at in turns[:_CASES]]
    images = np.asarray(data.images[test[shown]])
    heats = grad_cam(model, images, predicted[shown])
    return [
        Case(
            PurePath(data.paths[test[at]]).name,
            data.classes[labels[at]],
            data.classes[predicted[at]],
            float(confidence[at]),
            image,
            heat,
        )
        for at, image, heat in zip(shown, images, heats, strict=True)
    ]
