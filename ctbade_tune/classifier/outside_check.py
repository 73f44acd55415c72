"""`evaluate_classifier` scores a saved model on labelled images from elsewhere, with a report."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.classifier.cases import class_samples
from ctbade_tune.classifier.outside import KIND, assess_outside
from ctbade_tune.classifier.prediction_record import PREDICTIONS
from ctbade_tune.classifier.stored import stored_metrics
from ctbade_tune.files import write_text
from ctbade_tune.results.report.evaluation_page import evaluation_summary, write_evaluation_page
from ctbade_tune.study.storage.journal import JOURNAL
from ctbade_tune.terminal import printable
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.fingerprints import read_fingerprints
from ctbade_tune.vision.data.for_model import read_for_model
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.subgroups import subgroups_by
from ctbade_tune.vision.loading import load_model
from ctbade_tune.vision.models.backbones import BackboneSource
from ctbade_tune.vision.models.description import DESCRIPTION, WEIGHTS, model_folder
from ctbade_tune.vision.models.model import Classifier

_METRICS, _REPORT = "metrics.json", "report.html"

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """`evaluate_classifier` returns this: the `metrics`, and the path of any `report`."""

    metrics: dict[str, Any]
    report: Path | None

    def __repr__(self) -> str:
        lines = evaluation_summary(self.metrics) + (
            [f"Report: {self.report}"] if self.report else []
        )
        return "\n".join(map(printable, lines))


def evaluate_classifier(
    model: str | os.PathLike[str] | Classifier,
    data: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    merge: Mapping[str, str] | None = None,
    skip_unknown: bool = False,
    split: str | None = None,
    by: str | Sequence[str] | None = None,
    backbone: BackboneSource | None = None,
    device: str | None = None,
    **reading: Any,
) -> Evaluation:
    """Score a model on a labelled set, and look in it for copies of the model's training images.

    Args:
        model: a model's folder or its run folder. A loaded model has no record of its images.
        data: a source for `load_images`, which is read as the model was trained, or an `ImageSet`.
        out: a folder of its own, for metrics.json, predictions.csv and report.html.
        merge: the model's class for each label that differs by more than case and punctuation.
        skip_unknown: leave out the classes that the model lacks, and do not refuse.
        split: "train", "val" or "test", to score only that part of the set.
        by: columns of the label file, for whose values to give the figures.
        backbone: as for `load_model`.
        device: likewise.
        **reading: further keywords of `load_images`, but for `size`, `color`, `rules` and
            `test_where`.
    """
    destination = None if out is None else _checked_destination(Path(out).expanduser().absolute())
    folder = None
    if isinstance(model, str | os.PathLike):
        folder = model_folder(model)
        model = load_model(folder, backbone=backbone, device=device)
    elif not isinstance(model, Classifier):
        raise TypeError(f"model is a {type(model).__name__}; give its folder, or its run folder")
    elif backbone is not None or device is not None:
        raise ValueError("the model is loaded already; give backbone and device to load_model")
    known = read_fingerprints(folder) if folder else None
    matcher = Matcher(model.classes, merge or {}, split, skip_unknown)
    images = CaseSet.of(read_for_model(model, data, matcher, reading))
    assessment = assess_outside(model, folder, known, images, subgroups_by(images, by))
    if destination is None:
        return Evaluation(assessment.metrics, None)
    write_text(destination / _METRICS, json.dumps(assessment.metrics, indent=1))
    if _may_replace(destination / PREDICTIONS):
        write_text(destination / PREDICTIONS, assessment.record)
    else:
        _log.warning("%s is not an earlier evaluation's, so it stays", destination / PREDICTIONS)
    samples = class_samples(images, np.arange(len(images)))
    report = write_evaluation_page(assessment, samples, destination / _REPORT)
    return Evaluation(assessment.metrics, report)


def _may_replace(predictions: Path) -> bool:
    """Return whether the file is absent or an evaluation's, and not one that `predict` wrote."""
    if not predictions.exists():
        return True
    with predictions.open("rb") as file:
        return b",group,overlap" in file.readline()


def _checked_destination(out: Path) -> Path:
    """Return the folder, or refuse it if anything but an earlier evaluation would be lost."""
    nearest = next(place for place in (out, *out.parents) if place.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(f"{nearest} is no folder that you can write to; give another out= (--out)")
    if (out / JOURNAL).exists():
        raise ValueError(
            f"{out} is a run folder, and would lose its own {_METRICS} and {_REPORT}; give a "
            f"folder of its own as out= (--out), such as {out / 'outside'}"
        )
    for place in (out, *out.resolve().parents):
        if (place / DESCRIPTION).exists() and (place / WEIGHTS).exists():
            raise ValueError(
                f"{place} is a model's folder, which its job writes anew; give out= (--out) a "
                "folder outside it"
            )
    taken = [name for name in (_METRICS, _REPORT) if (out / name).exists()]
    if taken and stored_metrics(out).get("kind") != KIND:
        raise ValueError(
            f"{out / taken[0]} is not an earlier evaluation's, and would be lost; give another "
            "out= (--out)"
        )
    return out
