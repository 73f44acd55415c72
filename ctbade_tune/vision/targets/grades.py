"""With this target each case has one of some ordered classes, such as a severity from 0 to 4.

A network regresses the grade's rank, which scores far better than treating grades as classes. An
ordinal logistic regression (McCullagh, 1980) then turns that number into probabilities.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ctbade_tune.core.parameters import Floats, Ints, Mask
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.metrics.resampling import Bounds, mean_error, share, with_intervals
from ctbade_tune.vision.metrics.scores import confusion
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
from ctbade_tune.vision.targets.classes import Classes, indexes_of
from ctbade_tune.vision.targets.numeric import Numeric

# A sign counts only at the start, since `KL-2` is above `KL-1`.
_NUMBER = re.compile(r"(?:^[-+])?\d+(?:[.,]\d+)?", re.ASCII)
_MANY_GRADES = 25
_SURENESS = 3.0  # An uncalibrated network's logit changes by this much from one grade to the next.


@dataclass(frozen=True)
class Ordinal:
    """This rule gives each grade's probability, and cuts the expected grade into an answer.

    Attributes:
        scale: the logit of exceeding each grade is `scale * output - boundary`.
        boundaries: one for each grade but the highest.
        cuts: the answer is the number of these that the expected grade reaches.
    """

    scale: float
    boundaries: Sequence[float]
    cuts: Sequence[float]

    def calibrated(self, outputs: Floats) -> Floats:
        return np.asarray(_ladder(expit(self.scale * outputs - np.array(self.boundaries))))

    def calibrated_tensor(self, outputs: Tensor) -> Tensor:
        logits = self.scale * outputs - outputs.new_tensor([-1e4, *self.boundaries, 1e4])
        above = logits.sigmoid()
        return above[:, :-1] - above[:, 1:]

    def predict(self, predictions: Floats) -> Labels:
        return np.searchsorted(self.cuts, _expected(predictions), "right")

    def facts(self, classes: Sequence[str]) -> dict[str, Any]:
        return {"cuts": list(self.cuts)}

    def agree(self, found: Floats, expected: Floats, tolerance: float) -> bool:
        return np.allclose(found, expected, rtol=10 * tolerance, atol=1e-6)


@dataclass(frozen=True)
class Grades(Numeric):
    """Labels are indexes of the grades, from the lowest. Neighbours are one step apart."""

    name, noun, rule, has_names = "grade", "grades", Ordinal, True
    metrics = "kappa", "mae"

    @classmethod
    def read(cls, texts: Sequence[str], are_indexes: bool = False) -> tuple[list[str], Labels]:
        numbers = {name: _number_in(name) for name in dict.fromkeys(texts)}
        known = {name: number for name, number in numbers.items() if number is not None}
        unordered = [name for name in numbers if name not in known]
        unordered += [name for name in known if list(known.values()).count(known[name]) > 1][:1]
        if unordered:
            raise BadLabel(unordered[0], _no_order(sorted(numbers), sorted(known, key=known.get)))  # type: ignore[arg-type]
        grades = sorted(known, key=known.__getitem__)
        return grades, indexes_of(texts, grades)

    def answers(self, labels: Labels) -> list[Any]:
        return Classes(self.classes).answers(labels)

    def counts(self, labels: Labels) -> dict[str, int]:
        return Classes(self.classes).counts(labels)

    def hint(self, labels: Labels) -> str | None:
        if self.classes[0].startswith("-1") and self.classes[1:2] and self.classes[1][0] == "0":
            return (
                f"{self.classes[0]!r} is now the lowest grade. If it means unknown, leave its rows "
                f"out with {option_name('where')}."
            )
        if len(self.classes) > _MANY_GRADES:
            return f"If these are measurements, give {option(target='value')}."
        if len(self.classes) == 2:
            return f"Two grades are two classes; {option(target='class')} gives an AUC too."
        return None

    def strata(self, labels: Labels) -> Ints:
        return labels

    def split_warnings(self, labels_by_split: Mapping[str, Labels]) -> list[str]:
        return [
            f"The {split} split has no case of grade {', '.join(map(repr, absent[:12]))}."
            for split, labels in labels_by_split.items()
            if (absent := [name for name, count in self.counts(labels).items() if not count])
        ]

    def score(self, metric: str, outputs: Floats, labels: Labels) -> float:
        predicted = np.searchsorted(self._cuts(outputs[:, 0], labels), outputs[:, 0], "right")
        if metric == "mae":
            return float(np.abs(predicted - labels).mean())
        return float(_kappa(labels, predicted)(np.ones((1, len(labels))), np.zeros(1))[0][0])

    def uncalibrated(self) -> Rule:
        cuts = np.arange(len(self.classes) - 1) + 0.5
        boundaries = _SURENESS * (cuts - self.centre)
        return Ordinal(_SURENESS * self.spread, boundaries.tolist(), cuts.tolist())

    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Rule:
        labels, rows = cases.labels, np.arange(len(outputs))
        first = _SURENESS * (0.5 - self.centre)

        def rule(theta: Floats) -> Ordinal:
            steps = [first + theta[1], *(_SURENESS * np.exp(theta[2:]))]
            scale = _SURENESS * self.spread * np.exp(theta[0])
            return Ordinal(float(scale), np.cumsum(steps).tolist(), ())

        def cost(theta: Floats) -> float:
            # The weak penalty settles the boundaries of grades that these cases lack.
            likelihoods = rule(theta).calibrated(outputs)[rows, labels]
            return float(0.1 * theta @ theta - np.log(likelihoods + 1e-12).sum())

        count = len(self.classes)
        bounds = [(-8, 4), (None, None), *[(-8, 4)] * (count - 2)]
        fitted = rule(minimize(cost, np.zeros(count), bounds=bounds).x)
        cuts = self._cuts(_expected(fitted.calibrated(outputs)), labels)
        return Ordinal(fitted.scale, fitted.boundaries, cuts.tolist())

    def _cuts(self, estimates: Floats, labels: Labels) -> Floats:
        """Return the cuts that round the estimates, once these are as spread out as the labels.

        Estimates shrink toward the mean, and kappa is greatest when that has been undone.
        """
        halves = np.arange(len(self.classes) - 1) + 0.5
        narrowing = (estimates.std() + 1e-9) / (labels.std() + 1e-9)
        return np.asarray(estimates.mean() + (halves - labels.mean()) * narrowing)

    def figures(self, predictions: Floats, cases: Cases, rule: Ordinal) -> Figures:
        labels, predicted = cases.labels, rule.predict(predictions)
        errors, kappa = np.abs(predicted - labels), _kappa(labels, predicted)
        of_a_guess = max(float(np.abs(labels - np.median(labels)).mean()), 1.0)
        present = {self.classes[grade]: labels == grade for grade in np.unique(labels)}

        def bounds(weights: Floats, unseen: Floats) -> dict[str, Bounds]:
            return {
                **({"kappa": kappa(weights, unseen)} if len(present) > 1 else {}),
                "mae": mean_error(errors, of_a_guess, weights, unseen),
                "accuracy": share(weights @ (errors == 0), weights.sum(axis=1), unseen),
            }

        def of_grade(rows: Mask) -> Figures:
            hits = errors[rows] == 0
            found = with_intervals(
                lambda weights, unseen: {"recall": share(weights @ hits, weights.sum(1), unseen)},
                cases.groups[rows],
            )
            own = {"mae": float(errors[rows].mean()), "positives": len(hits)}
            return {name: found[name] for name in ("recall", "intervals")} | own

        return {
            "kappa": None,
            **with_intervals(bounds, cases.groups),
            "by_class": {name: of_grade(rows) for name, rows in present.items()},
            "confusion": confusion(labels, predicted, len(self.classes)).tolist(),
        }

    def baselines(self, learnt: Labels, cases: Cases) -> dict[str, Figures]:
        median = np.full(len(cases.labels), np.sort(learnt)[len(learnt) // 2])
        rounding = Ordinal(1.0, (), (np.arange(len(self.classes) - 1) + 0.5).tolist())
        return {"median": self.figures(np.eye(len(self.classes))[median], cases, rounding)}

    def resampled(self, predictions: Floats, cases: Cases, rule: Ordinal) -> Resampled:
        return _kappa(cases.labels, rule.predict(predictions))

    def examples(self, predictions: Floats, labels: Labels, rule: Ordinal) -> tuple[Mask, Floats]:
        errors = np.abs(rule.predict(predictions) - labels)
        return errors == 0, errors + predictions.max(axis=1)


def _ladder(above: Floats) -> Floats:
    """Return each grade's probability, from those of exceeding each grade but the highest."""
    return -np.diff(above, axis=1, prepend=1.0, append=0.0)


def _expected(probabilities: Floats) -> Floats:
    return np.asarray(probabilities @ np.arange(probabilities.shape[1]))


def _kappa(labels: Labels, predicted: Labels) -> Resampled:
    """Return the function that gives Cohen's quadratic kappa in each resample.

    The unseen patient's grade is a guess for the lower bound, and right for the upper one.
    """

    def bounds(weights: Floats, unseen: Floats) -> Bounds:
        total = weights.sum(axis=1)
        means = [weights @ column / total for column in (labels, predicted)]
        by_chance = weights @ (labels**2 + predicted**2) / total - 2 * means[0] * means[1]
        disagreement = weights @ (labels - predicted) ** 2 / np.maximum(by_chance, 1e-12)
        return 1 - (disagreement + unseen) / (total + unseen), 1 - disagreement / (total + unseen)

    return bounds


def _number_in(name: str) -> float | None:
    """Return the number in a grade's name: its only one, or else the one that it begins with."""
    found = list(_NUMBER.finditer(name))
    is_plain = len(found) == 1 or (found and re.match(r"[-+]?[\d.]+[ _]\D", name))
    return float(found[0][0].replace(",", ".")) if is_plain and "|" not in name else None


def _no_order(names: list[str], numbered: list[str]) -> str:
    shown = [*numbered, *(name for name in names if name not in numbered)][:12]
    merge = {name: f"{rank} {name}" for rank, name in enumerate(shown)}
    return (
        f"the grades {', '.join(map(repr, shown)):.400} have no known order, since not each has a "
        "number of its own. Number them from the lowest, putting these numbers right: "
        f"{option(merge=merge):.1200}"
    )
