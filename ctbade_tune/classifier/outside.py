"""This computes a saved model's figures on a labelled set from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.classifier.assessment import FORMAT, describe_model
from ctbade_tune.classifier.cases import confident_cases
from ctbade_tune.classifier.stored import stored_metrics
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.vision.data.duplicates import find_duplicates, link_groups
from ctbade_tune.vision.data.fingerprints import Fingerprints, find_copies, fingerprints_of
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import some
from ctbade_tune.vision.metrics import evaluate, evaluate_by_patient
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier

KIND = "evaluation"

_OWN_FIGURES = ("auc", "sensitivity", "specificity")


def assess_outside(
    model: Classifier, folder: Path | None, known: Fingerprints | None, data: ImageSet
) -> Assessment:
    """Score the model from `folder` on `data`. `known` are its training images' fingerprints."""
    labels, decision, positive = data.labels, model.decision, model.decision.positive
    probabilities = model.probabilities(data.images)
    groups = link_groups(data, find_duplicates(data))
    metrics = {
        "format": FORMAT,
        "kind": KIND,
        "notice": NOTICE,
        "data": data.name,
        "synthetic": data.synthetic,
        "device": Device.choose(model.device).description,
        "classes": model.classes,
        "positive": None if positive is None else model.classes[positive],
        "test": evaluate(labels, probabilities, decision, groups),
        "test_by_patient": evaluate_by_patient(
            labels, probabilities, decision, groups, data.patients
        ),
        "overlap": None,
        "test_without_overlap": None,
        "own_test": _own_test(model, folder),
        "model": describe_model(model),
        "reading": _reading(data),
    }
    if known is not None:
        metrics |= _overlap(model, known, data, probabilities, groups)
    metrics["warnings"] = [
        *_on_overlap(metrics, folder),
        *data.account.doubts,
        *_on_the_set(metrics, model, data),
    ]
    cases = confident_cases(data, np.arange(len(data)), model, probabilities)
    return Assessment(metrics, labels, probabilities, cases)


def _overlap(
    model: Classifier, known: Fingerprints, data: ImageSet, probabilities: Floats, groups: Ints
) -> dict[str, Any]:
    copies = find_copies(fingerprints_of(data.thumbnails), known)
    # The model has seen a copy's patient, so that patient's other images go too.
    rest = ~np.isin(groups, groups[copies.exact | copies.near])
    overlap = {
        kind: [data.paths[at] for at in np.flatnonzero(found)]
        for kind, found in copies._asdict().items()
    }
    figures = None
    if rest.any() and not rest.all():
        figures = evaluate(data.labels[rest], probabilities[rest], model.decision, groups[rest])
    return {"overlap": overlap, "test_without_overlap": figures}


def _own_test(model: Classifier, folder: Path | None) -> dict[str, Any] | None:
    """Return the model's own test figures, if it still lies in the run folder that has them."""
    stored = stored_metrics(folder.parent) if folder and folder.name == "model" else {}
    try:
        ours = [model.classes, len(model.members), model.decision.threshold]
        if ours == [stored["classes"], stored["model"]["networks"], stored["model"]["threshold"]]:
            figures = {name: float(stored["test"][name]) for name in _OWN_FIGURES}
            low, high = map(float, stored["test"]["intervals"]["auc"])
            return {"data": stored["data"], **figures, "interval": [low, high]}
    except (LookupError, TypeError, ValueError):
        pass
    return None


def _reading(data: ImageSet) -> list[str]:
    """Return the set's summary, without the line on splits, since none are drawn."""
    lines = [line.strip() for line in data.summary().splitlines()]
    return [line for line in lines if not line.startswith("splits:")]


def _on_overlap(metrics: dict[str, Any], folder: Path | None) -> Iterator[str]:
    overlap, images = metrics["overlap"], metrics["test"]["images"]
    if overlap is None:
        cause = "Give the model's folder in place of the loaded model, and they are looked for."
        if folder:
            cause = (
                "This model holds no record of them. To add one, move model/ out of its run "
                "folder, and run the job that made it again."
            )
        yield f"Copies of the model's training images were not looked for. {cause}"
    elif count := len(overlap["exact"]) + len(overlap["near"]):
        rest, advice = metrics["test_without_overlap"], "No other patient is left to score."
        if rest:
            advice = f"Go by the {rest['images']} images without them and their patients."
        yield (
            f"{count} of {images} images are copies of the model's training or validation images "
            f"({len(overlap['exact'])} exact, {len(overlap['near'])} resized or re-encoded), and "
            f"may flatter it. {advice}"
        )


def _on_the_set(metrics: dict[str, Any], model: Classifier, data: ImageSet) -> Iterator[str]:
    test = metrics["test"]
    if absent := [
        n for n, found in zip(data.classes, test["recall"], strict=True) if found is None
    ]:
        consequence = "The figures cover the other classes."
        if test["auc"] is None:
            consequence = "One class gives no AUC, and a model that always answers it is perfect."
        yield f"The set has no image of {some(absent, 12)}. {consequence}"
    if test["auc"] is not None and test["auc"] < 0.5:
        yield (
            "The AUC is below 0.5. Check that the classes are not swapped; merge= "
            "(--merge) maps them."
        )
    if all(name.isdecimal() for name in data.classes):
        yield "The classes are numbers. Check that each means the same in both sets."
    if not any(data.patients):
        pattern = model.reading.patient
        example = f", which was {pattern!r} in training" if pattern else ""
        yield (
            "No patients are known. If some have several images, the intervals are too narrow; "
            f"give a patient column, or patient= (--patient){example}."
        )
    if data.skipped:
        yield f"{len(data.skipped)} unusable files were left out."
    if model.synthetic and not data.synthetic:
        yield "The model was trained on synthetic images."
