"""With this target each case has a number, such as an age or a measurement."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.metrics.resampling import Bounds, mean_error, with_intervals
from ctbade_tune.vision.targets.base import (
    BadLabel,
    Cases,
    Figures,
    Labels,
    Resampled,
    Rule,
    Tensor,
    WantedRule,
)
from ctbade_tune.vision.targets.numeric import Numeric

_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_CASES_A_STRATUM, _MOST_STRATA = 20, 10
_FEW_LEVELS = 10


@dataclass(frozen=True)
class Line:
    """This rule turns the output into a value by a straight line."""

    slope: float = 1.0
    intercept: float = 0.0

    def calibrated(self, outputs: Floats) -> Floats:
        return np.asarray(self.slope * outputs + self.intercept)

    def calibrated_tensor(self, outputs: Tensor) -> Tensor:
        return self.slope * outputs + self.intercept

    def predict(self, predictions: Floats) -> Labels:
        return predictions[:, 0]

    def facts(self, classes: Sequence[str]) -> dict[str, Any]:
        return {}

    def agree(self, found: Floats, expected: Floats, tolerance: float) -> bool:
        return np.allclose(found, expected, rtol=tolerance, atol=10 * tolerance * self.slope)


@dataclass(frozen=True)
class Values(Numeric):
    """Labels are floats, and a prediction is one column of them."""

    name, noun, rule, has_probabilities = "value", "values", Line, False
    metrics = "mae", "rmse"

    @classmethod
    def read(cls, texts: Sequence[str], are_indexes: bool = False) -> tuple[list[str], Labels]:
        distinct = dict.fromkeys(texts)
        commas = [text for text in distinct if "," in text]
        # A comma is a decimal mark if no number has a point, and some cannot be of thousands.
        is_decimal = not any("." in text for text in distinct) and not all(
            map(_THOUSANDS.fullmatch, commas)
        )
        numbers = {text: _number(text, is_decimal) for text in distinct}
        return [], np.array([numbers[text] for text in texts])

    def answers(self, labels: Labels) -> list[Any]:
        return list(labels.tolist())

    def texts(self, labels: Labels) -> list[str]:
        return [repr(value).removesuffix(".0") for value in labels.tolist()]

    def counts(self, labels: Labels) -> dict[str, int]:
        return {"values": len(labels)}

    def describe(self, labels: Labels) -> list[str]:
        return [f"{labels.min():g} to {labels.max():g}", f"with the median {np.median(labels):g}"]

    def hint(self, labels: Labels) -> str | None:
        levels = np.unique(labels)
        if not (1 < len(levels) <= min(_FEW_LEVELS, len(labels) / 4)):
            return None
        other = "class" if len(levels) == 2 else "grade"
        return f"There are only {len(levels)} different values; try {option(target=other)}."

    def strata(self, labels: Labels) -> Ints:
        count = int(np.clip(len(labels) // _CASES_A_STRATUM, 2, _MOST_STRATA))
        edges = np.quantile(labels, np.arange(1, count) / count)
        # Counting from both sides gives a value that many cases share a stratum of its own.
        places = edges.searchsorted(labels, "left") + edges.searchsorted(labels, "right")
        return np.unique(places, return_inverse=True)[1]

    def score(self, metric: str, outputs: Floats, labels: Labels) -> float:
        errors = self.uncalibrated().calibrated(outputs)[:, 0] - labels
        return float(np.abs(errors).mean() if metric == "mae" else np.sqrt((errors**2).mean()))

    def uncalibrated(self) -> Rule:
        return Line(self.spread, self.centre)

    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Rule:
        """Fit the slope by least squares, and the intercept for the least absolute error."""
        own, labels = outputs[:, 0] - outputs.mean(), cases.labels
        slope = max((own @ (labels - labels.mean()) + self.spread) / (own @ own + 1), 0.0)
        return Line(float(slope), float(np.median(labels - slope * outputs[:, 0])))

    def figures(self, predictions: Floats, cases: Cases, rule: Any) -> Figures:
        labels, mae = cases.labels, self.resampled(predictions, cases, rule)
        squares, own = (predictions[:, 0] - labels) ** 2, labels - labels.mean()

        def bounds(weights: Floats, unseen: Floats) -> dict[str, Bounds]:
            total = weights.sum(axis=1)
            variance = weights @ own**2 / total - (weights @ own / total) ** 2
            low, high = mean_error(squares, own.var(), weights, unseen)
            found = {"mae": mae(weights, unseen), "rmse": (np.sqrt(low), np.sqrt(high))}
            return found | ({"r2": (1 - high / variance, 1 - low / variance)} if own.any() else {})

        return {"r2": None} | with_intervals(bounds, cases.groups)

    def baselines(self, learnt: Labels, cases: Cases) -> dict[str, Figures]:
        median = np.full((len(cases.labels), 1), np.median(learnt))
        return {"median": self.figures(median, cases, Line())}

    def resampled(self, predictions: Floats, cases: Cases, rule: Any) -> Resampled:
        errors = np.abs(predictions[:, 0] - cases.labels)
        of_a_guess = float(np.abs(cases.labels - np.median(cases.labels)).mean())
        return lambda weights, unseen: mean_error(errors, of_a_guess, weights, unseen)

    def examples(self, predictions: Floats, labels: Labels, rule: Any) -> tuple[Mask, Floats]:
        errors = np.abs(predictions[:, 0] - labels)
        is_near = errors <= np.median(errors)
        return is_near, np.where(is_near, -errors, errors)


def _number(text: str, comma_is_decimal: bool) -> float:
    is_plain = _NUMBER.fullmatch(text) and ("," not in text or comma_is_decimal)
    if is_plain and math.isfinite(number := float(text.replace(",", "."))):
        return number
    raise BadLabel(
        text,
        f"the value {text!r:.80} is not a plain number, such as 1234.5. Mend it there, or with "
        f"{option_name('merge')}; or leave its row out with {option_name('where')}",
    )
