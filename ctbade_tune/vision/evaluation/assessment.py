"""The one reading of the test split, when every choice has been made."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import PurePath
from typing import Any

import numpy as np

from ctbade_tune.parameters import Floats, Ints
from ctbade_tune.records import Assessment, Case
from ctbade_tune.result import Result
from ctbade_tune.vision.data.audit import Audit, file_property_probabilities
from ctbade_tune.vision.evaluation.finalists import Choices, Selection
from ctbade_tune.vision.evaluation.gradcam import grad_cam
from ctbade_tune.vision.metrics import Decision, evaluate
from ctbade_tune.vision.models.model import NOTICE, Classifier
from ctbade_tune.vision.training.workbench import Workbench

FORMAT = 1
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
