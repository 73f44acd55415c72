"""This picks the images that a report shows."""

from __future__ import annotations

from pathlib import PurePath

import numpy as np

from ctbade_tune.classifier.gradcam import grad_cam
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.results.assessment import Case
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.models.model import Classifier

_MOST_SHEETS, _ON_A_SHEET = 30, 24
_CASES = 4  # So many right answers are shown, and as many wrong ones.


def class_samples(data: ImageSet, rows: Ints) -> dict[str, Pixels]:
    """Return some of these images for each class, taken from all over the set."""
    samples = {}
    for label, name in enumerate(data.classes[:_MOST_SHEETS]):
        if len(own := rows[data.labels[rows] == label]):
            samples[name] = np.asarray(data.images[own[spread(len(own), _ON_A_SHEET)]])
    return samples


def confident_cases(
    data: ImageSet, rows: Ints, model: Classifier, probabilities: Floats
) -> list[Case]:
    """Return the most confident right and wrong answers, taking the classes in turn."""
    labels, predicted = data.labels[rows], model.decision.predict(probabilities)
    confidence = probabilities[np.arange(len(rows)), predicted]
    shown: list[int] = []
    for right in (True, False):
        ranked = [at for at in np.argsort(-confidence) if (predicted[at] == labels[at]) == right]
        by_class = [[at for at in ranked if labels[at] == c] for c in range(len(data.classes))]
        turns = sorted((turn, at) for cases in by_class for turn, at in enumerate(cases))
        shown += [at for _, at in turns[:_CASES]]
    images = np.asarray(data.images[rows[shown]])
    heats = grad_cam(model, images, predicted[shown])
    return [
        Case(
            PurePath(data.paths[rows[at]]).name,
            data.classes[labels[at]],
            data.classes[predicted[at]],
            float(confidence[at]),
            image,
            heat,
        )
        for at, image, heat in zip(shown, images, heats, strict=True)
    ]
