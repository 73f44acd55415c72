"""predictions.csv has a row for each case, from which a reader can compute every figure again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ctbade_tune.classifier.subgroup_figures import Scored
from ctbade_tune.core.parameters import Ints
from ctbade_tune.results.report.tables import csv_text
from ctbade_tune.vision.data.cases import case_name
from ctbade_tune.vision.data.reading.assembling.units import VOLUME
from ctbade_tune.vision.data.subgroups import Subgroups
from ctbade_tune.vision.targets.base import answer_text

PREDICTIONS = "predictions.csv"


def prediction_record(
    parts: Sequence[Scored],
    splits: Sequence[str],
    groups: Ints,
    subgroups: Mapping[str, Subgroups],
    **further: Sequence[object],
) -> str:
    """Return the file's text. A case that is in none of the `parts` has no prediction."""
    model, data = parts[0].model, parts[0].data
    source, target, everything = data.source, model.labelling, np.arange(len(data))
    answers: list[object] = [""] * len(data)
    probabilities = np.full((len(data), len(model.classes)), "", object)
    for part in parts:
        for row, answer in zip(part.rows, model.answers(part.predictions), strict=True):
            answers[row] = _cell(answer)
        if model.classes:
            probabilities[part.rows] = part.predictions.astype(float)
    columns: dict[str, Sequence[object]] = {
        "path": [case_name(VOLUME, rows, source.paths, source.patients) for rows in data.members],
        "patient": data.patients,
        "split": splits,
        "label": list(map(_cell, target.answers(data.labels))),
        "prediction": answers,
        **{f"p_{name}": list(probabilities[:, at]) for at, name in enumerate(model.classes)},
        "group": groups.tolist(),
        **further,
    }
    if unknowns := target.unknowns(data.labels):
        columns["unknown"] = ["|".join(names) for names in unknowns]
    for name, own in subgroups.items():
        columns[f"by_{name}" if name in columns else name] = own.names_of(everything)
    return csv_text([[*columns], *zip(*columns.values(), strict=True)])


def _cell(answer: object) -> object:
    """Return an answer as a cell. A number keeps all of its digits."""
    return answer if isinstance(answer, float) else answer_text(answer)
