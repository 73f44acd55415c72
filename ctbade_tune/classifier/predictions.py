"""This module lays out a model's answers for new files as the CSV tables of `predict`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ctbade_tune.core.parameters import Floats
from ctbade_tune.results.report.tables import csv_text
from ctbade_tune.vision.data.cases import case_of_rows
from ctbade_tune.vision.data.reading.unlabelled import NewImages
from ctbade_tune.vision.metrics import Decision, mean_by
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.targets.base import answer_text


class Tables(NamedTuple):
    """The files of one volume or patient share its answer, if that is the model's unit."""

    by_file: str
    by_patient: str
    patients_have_several: bool


def prediction_tables(model: Classifier, new: NewImages) -> Tables:
    cases = model.cases_of(new)
    predictions, case_of = model.calibrated(cases.inputs), case_of_rows(cases.members)
    ranked = list(model.ranked_slices(cases.inputs, predictions)) if model.depth else []
    slices = ["|".join(cases.slice_names(case, own)) for case, own in enumerate(ranked)]
    rows = dict(zip(new.files, range(len(new.files)), strict=True)).values()
    paths, of_files = (
        [str(new.paths[row]) for row in rows],
        mean_by(new.files, predictions[case_of])[1],
    )
    by_file = _table(
        model, "path", paths, of_files, [slices[case_of[row]] for row in rows if slices]
    )
    patients, means = mean_by(cases.owners, predictions)
    if len(patients) < len(predictions):
        slices = []
        if isinstance(model.decision, Decision):
            model = replace(model, decision=model.decision.for_patients())
    return Tables(
        by_file, _table(model, "patient", patients, means, slices), len(patients) < len(set(paths))
    )


def _table(
    model: Classifier,
    heading: str,
    names: Sequence[str],
    predictions: Floats,
    slices: Sequence[str] = (),
) -> str:
    answers = [
        own if isinstance(own, float) else answer_text(own) for own in model.answers(predictions)
    ]
    columns: list[Sequence[object]] = [[heading, *names], ["prediction", *answers]]
    columns += [
        [f"p_{name}", *predictions[:, at].tolist()] for at, name in enumerate(model.classes)
    ]
    columns += [["deciding_slices", *slices]] if slices else []
    return csv_text(list(zip(*columns, strict=True)))
