"""What a final classifier scored, as plain data for its report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ctbade_tune.core.parameters import Floats, Ints


@dataclass(frozen=True, eq=False)
class Case:
    """One test image, with the classifier's answer and its Grad-CAM map."""

    name: str
    label: str
    predicted: str
    probability: float
    image: Any
    heat: Floats


@dataclass(frozen=True, eq=False)
class Assessment:
    """A final classifier's `metrics`, as in metrics.json, and its answers on the test split."""

    metrics: dict[str, Any]
    labels: Ints
    probabilities: Floats
    cases: list[Case]
