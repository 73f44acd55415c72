"""This picks the images that a report shows."""

from __future__ import annotations

from pathlib import PurePath

import numpy as np

from ctbade_tune.classifier.gradcam import grad_cam
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.results.assessment import Case
from ctbade_tune.vision.data.cases import CaseSet, deciding_rows, slice_name
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.stacks import inputs_of
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.targets.base import answer_text

_MOST_SHEETS, _ON_A_SHEET = 30, 24
_CASES = 4  # So many right answers are shown, and as many wrong ones.


def class_samples(data: CaseSet, rows: Ints) -> dict[str, Pixels]:
    """Return evenly spread cases of each class. A stack is shown by its middle picture."""
    samples, (names, labels) = {}, data.source.labelling.contrast(data.labels)
    for label, name in enumerate(names[:_MOST_SHEETS]):
        if len(own := rows[labels[rows] == label]):
            shown = (data.members[case] for case in own[spread(len(own), _ON_A_SHEET)])
            samples[name] = np.asarray(data.source.images[[at[len(at) // 2] for at in shown]])
    return samples


def confident_cases(
    data: CaseSet, rows: Ints, model: Classifier, predictions: Floats
) -> list[Case]:
    """Return the most striking right and wrong answers. A stack shows its deciding slice."""
    target, source, labels = model.labelling, data.source, data.labels[rows]
    is_right, striking = target.examples(predictions, labels, model.decision)
    shown = _taking_turns(is_right, striking, target.contrast(labels)[1])
    cases, predictions = rows[shown], predictions[shown]
    deciding = [[int(data.firsts[case])] for case in cases]
    if data.depth:
        ranked = model.ranked_slices(
            inputs_of(source.images, [data.members[c] for c in cases], model.depth), predictions
        )
        deciding = [
            deciding_rows(data.members[c], own) for c, own in zip(cases, ranked, strict=True)
        ]
    images = np.asarray(source.images[[own[0] for own in deciding]])
    heats = grad_cam(model, images, target.evidence_for(predictions, model.decision))
    truths, answers = target.answers(labels[shown]), model.answers(predictions)
    return [
        Case(
            PurePath(data.name(case)).name,
            answer_text(truths[at]),
            answer_text(answers[at]),
            target.confidence(predictions[at], model.decision),
            images[at],
            heats[at],
            bool(is_right[shown[at]]),
            [
                slice_name(row, data.members[case], source.paths, source.slices)
                for row in deciding[at]
                if data.depth
            ],
        )
        for at, case in enumerate(cases)
    ]


def _taking_turns(is_right: np.ndarray, striking: Floats, classes: Ints) -> list[int]:
    """Return the places of the most striking right and wrong answers, class by class in turn."""
    shown: list[int] = []
    for right in (True, False):
        ranked = [at for at in np.argsort(-striking) if is_right[at] == right]
        by_class = [[at for at in ranked if classes[at] == own] for own in np.unique(classes)]
        turns = sorted((turn, at) for cases in by_class for turn, at in enumerate(cases))
        shown += [at for _, at in turns[:_CASES]]
    return shown
