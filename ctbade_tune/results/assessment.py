"""These records hold a final classifier's scores, as plain data for its report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ctbade_tune.core.parameters import Floats


@dataclass(frozen=True, eq=False)
class Case:
    """A case is one test image, with the classifier's prediction and its Grad-CAM map.

    Of a volume or a patient, the image is the first of the `slices` that decided it.
    """

    name: str
    label: str
    predicted: str
    probability: float | None
    image: Any
    heat: Floats
    is_right: bool
    slices: list[str]


@dataclass(frozen=True, eq=False)
class Assessment:
    """This holds a classifier's `metrics`, as in metrics.json, and its test split predictions.

    `record` is the text of predictions.csv.
    """

    metrics: dict[str, Any]
    labels: Any
    predictions: Floats
    cases: list[Case]
    record: str = ""
