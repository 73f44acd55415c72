"""This computes a saved model's figures on a labelled set from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.classifier.assessment import FORMAT, by_patient, counted, describe_model
from ctbade_tune.classifier.cases import confident_cases
from ctbade_tune.classifier.prediction_record import prediction_record
from ctbade_tune.classifier.stored import stored_metrics
from ctbade_tune.classifier.subgroup_figures import Scored
from ctbade_tune.core.parameters import Ints, Mask
from ctbade_tune.results.assessment import Assessment
from ctbade_tune.vision.data.cases import CaseSet, on_unseen_images
from ctbade_tune.vision.data.duplicates import find_duplicates, link_groups
from ctbade_tune.vision.data.fingerprints import Fingerprints, find_copies, fingerprints_of
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.stacks import inputs_of
from ctbade_tune.vision.data.subgroups import Subgroups
from ctbade_tune.vision.models.description import NOTICE
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.targets.base import Cases, Figures

KIND = "evaluation"

_OWN_FIGURES = ("auc", "sensitivity", "specificity", "kappa", "mae")


def assess_outside(
    model: Classifier,
    folder: Path | None,
    known: Fingerprints | None,
    data: CaseSet,
    subgroups: Mapping[str, Subgroups],
) -> Assessment:
    """Score the model from `folder` on `data`. `known` are its training images' fingerprints."""
    source, target, rule, everything = (
        data.source,
        model.labelling,
        model.decision,
        np.arange(len(data)),
    )
    inputs = inputs_of(source.images, data.members, model.depth)
    predictions = model.calibrated(inputs)
    groups = link_groups(source, find_duplicates(source))[data.firsts]

    def figures(rows: Ints) -> Figures:
        cases = Cases(data.labels[rows], groups[rows], [])
        return counted(target.figures(predictions[rows], cases, rule), data, rows)

    metrics: dict[str, Any] = {
        "format": FORMAT,
        "kind": KIND,
        "notice": NOTICE,
        "data": source.name,
        "synthetic": source.synthetic,
        "device": Device.choose(model.device).description,
        "target": model.target,
        "unit": model.unit,
        "classes": model.classes,
        "positive": rule.facts(model.classes).get("positive"),
        "test": (test := figures(everything)),
        "test_by_patient": by_patient(
            model, predictions, Cases(data.labels, groups, data.patients), test
        ),
        "overlap": None,
        "test_without_overlap": None,
        "own_test": _own_test(model, folder),
        "model": describe_model(model),
        "reading": _reading(source),
    }
    is_new = np.ones(len(data), bool)
    if known is not None:
        metrics["overlap"], is_new = _overlap(known, data, groups)
    if is_new.any() and not is_new.all():
        metrics["test_without_overlap"] = figures(np.flatnonzero(is_new))
    # The subgroups, the plots and the examples are of the cases that give the fair figure.
    fair = np.flatnonzero(is_new) if is_new.any() else everything
    scored = Scored(model, data, fair, predictions[fair], groups[fair])
    metrics["subgroups"] = scored.by_subgroup(subgroups)
    names = [data.name(case) for case in range(len(data))]
    metrics["warnings"] = [
        *_on_overlap(metrics, folder),
        *(model.appearance.warnings(inputs, model.unit, names) if model.appearance else ()),
        *source.account.doubts,
        *target.outside_warnings(data.labels, metrics["test"]),
        *on_unseen_images(model.unit, data.members, model.depth),
        *_on_the_set(model, source),
    ]
    cases = confident_cases(data, fair, model, scored.predictions)
    whole = Scored(model, data, everything, predictions, groups)
    overlaps = (~is_new).astype(int).tolist()
    record = prediction_record([whole], ["test"] * len(data), groups, subgroups, overlap=overlaps)
    return Assessment(metrics, data.labels[fair], scored.predictions, cases, record)


def _overlap(known: Fingerprints, data: CaseSet, groups: Ints) -> tuple[dict[str, Any], Mask]:
    """Return the copies of known images by kind, and which cases have nothing to do with them."""
    rows, thumbnails = data.known_pictures(np.arange(len(data)))
    copies = find_copies(fingerprints_of(thumbnails), known)
    # The model has seen a copy's patient, so that patient's other images go too.
    rest = ~np.isin(groups, groups[data.case_of[rows[copies.exact | copies.near]]])
    overlap = {
        kind: [data.source.paths[at] for at in rows[found]]
        for kind, found in copies._asdict().items()
    }
    return overlap, rest


def _own_test(model: Classifier, folder: Path | None) -> dict[str, Any] | None:
    """Return the model's own test figures, if it still lies in the run folder that has them."""
    stored = stored_metrics(folder.parent) if folder and folder.name == "model" else {}
    try:
        test, facts = stored["test"], model.decision.facts(model.classes)
        ours = [model.classes, len(model.members), facts.get("threshold"), model.is_calibrated]
        if ours == [
            stored["classes"],
            stored["model"]["networks"],
            stored["model"]["threshold"],
            True,
        ]:
            figures = {name: float(test[name]) for name in _OWN_FIGURES if name in test}
            low, high = map(float, test["intervals"][model.labelling.metrics[0]])
            return {"data": stored["data"], **figures, "interval": [low, high]}
    except (LookupError, TypeError, ValueError):
        pass
    return None


def _reading(data: ImageSet) -> list[str]:
    """Return the set's summary, without the line on splits, since none are drawn."""
    lines = [line.strip() for line in data.summary().splitlines()]
    return [line for line in lines if not line.startswith("splits:")]


def _on_overlap(metrics: dict[str, Any], folder: Path | None) -> Iterator[str]:
    overlap, cases, unit = metrics["overlap"], metrics["test"]["cases"], metrics["unit"]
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
            advice = f"Go by the {rest['cases']} {unit}s without them and their patients."
        subject = f"{count} of {cases} {unit}s"
        if unit == "patient":
            subject = f"{count} images or volumes of these {cases} patients"
        yield (
            f"{subject} are copies of the model's training or validation images "
            f"({len(overlap['exact'])} exact, {len(overlap['near'])} resized or re-encoded), and "
            f"may flatter it. {advice}"
        )


def _on_the_set(model: Classifier, data: ImageSet) -> Iterator[str]:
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
