"""With this target each case has one class. Every class weighs the same, however rare it is."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.parameters import Floats, Ints, Mask, Params
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.metrics import (
    SEARCH_METRICS,
    Decision,
    auc_gain,
    evaluate,
    evaluate_by_patient,
    fit_decision,
    mean_auc_bounds,
)
from ctbade_tune.vision.metrics.figures import pooled_by_patient
from ctbade_tune.vision.targets.base import (
    Cases,
    Figures,
    Labels,
    Resampled,
    Rule,
    Target,
    Tensor,
    WantedRule,
)

_GAIN = 4.0  # This makes a least-squares head about as confident as a network's logits.
# These many held-out cases rank trials: in all, of the second largest class, and of every class.
_CASES, _OF_TWO_CLASSES, _OF_EVERY_CLASS = 285, 40, 5
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?")
_MOST_GRADES = 25


@dataclass(frozen=True)
class Classes(Target):
    """Labels are indexes of the classes, outputs are logits, and the link is the softmax."""

    name, noun, rule, has_names = "class", "classes", Decision, True
    metrics = tuple(SEARCH_METRICS)

    @classmethod
    def read(cls, texts: Sequence[str], are_indexes: bool = False) -> tuple[list[str], Labels]:
        classes = sorted(set(texts))
        if are_indexes and all(name.isdecimal() for name in classes):
            classes.sort(key=int)
        return classes, indexes_of(texts, classes)

    def answers(self, labels: Labels) -> list[Any]:
        return [self.classes[label] for label in labels]

    def counts(self, labels: Labels) -> dict[str, int]:
        counts = np.bincount(labels, minlength=len(self.classes))
        return dict(zip(self.classes, counts.tolist(), strict=True))

    def hint(self, labels: Labels) -> str | None:
        names = self.classes
        if any("|" in name or name.startswith("[") for name in names):
            return f"If these are lists of findings, give {option(target='findings')}."
        if len(names) < 3 or not all(map(_NUMBER.fullmatch, names)):
            return None
        if {float(name.replace(",", ".")) for name in names} == {-1, 0, 1}:
            return (
                f"If -1 means uncertain, give {option(target='findings')}; it then counts in "
                "neither loss nor score."
            )
        value = f"If they are measurements, give {option(target='value')}."
        if len(names) > _MOST_GRADES:
            return f"Each number is now a class of its own. {value}"
        return f"If these numbers are ordered grades, give {option(target='grade')}. {value}"

    def strata(self, labels: Labels) -> Ints:
        return labels

    def lack(self, labels: Labels) -> str | None:
        absent = [name for name, count in self.counts(labels).items() if not count]
        return f"no image of class {absent[0]!r}" if absent else None

    def contrast(self, labels: Labels) -> tuple[list[str], Ints]:
        return list(self.classes), labels

    def weights(self, labels: Labels) -> Floats:
        counts = np.bincount(labels)
        return np.asarray(counts[counts > 0].mean() / counts[labels])

    def encoded(self, labels: Labels) -> Floats:
        return np.asarray(_GAIN * (np.eye(self.width)[labels] - 1 / self.width))

    def training_losses(self, outputs: Tensor, labels: Tensor, params: Params) -> Tensor:
        losses, smoothing = -outputs.log_softmax(1), params["label_smoothing"]
        of_the_label = losses.gather(1, labels.long()[:, None])[:, 0]
        return (1 - smoothing) * of_the_label + smoothing * losses.mean(1)

    def losses(self, outputs: Floats, labels: Labels) -> Floats:
        of_the_label = log_softmax(outputs, axis=-1)[..., np.arange(len(labels)), labels]
        return np.asarray(-of_the_label * self.weights(labels))

    def centred(self, outputs: Floats) -> Floats:
        return np.asarray(outputs - outputs.mean(axis=-1, keepdims=True))

    def can_rank_trials(self, labels: Labels) -> bool:
        counts = np.sort(np.bincount(labels, minlength=self.width))
        has_each_class = counts[-2] >= _OF_TWO_CLASSES and counts[0] >= _OF_EVERY_CLASS
        return bool(len(labels) >= _CASES and has_each_class)

    def score(self, metric: str, outputs: Floats, labels: Labels) -> float:
        return SEARCH_METRICS[metric](labels, softmax(outputs, axis=1))

    def check_wanted(self, positive: object, sensitivity: object) -> None:
        if positive is not None:
            check_among("positive class", positive, self.classes)
        elif sensitivity is not None:
            raise ValueError(
                f"sensitivity={sensitivity} needs {option_name('positive')}, the class to find"
            )

    def uncalibrated(self) -> Rule:
        return Decision()

    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Rule:
        decision = fit_decision(cases.labels, outputs, *wanted, cases.groups)
        # A patient's mean probabilities are less extreme than an image's, so need a threshold too.
        pooled = pooled_by_patient(cases.labels, decision.calibrated(outputs), *cases[1:])
        if pooled is None or decision.threshold is None:
            return decision
        return replace(decision, patient_threshold=decision.threshold_for(*pooled[:3]))

    def figures(self, predictions: Floats, cases: Cases, rule: Decision) -> Figures:
        return with_classes(evaluate(cases.labels, predictions, rule, cases.groups), self.classes)

    def by_patient(self, predictions: Floats, cases: Cases, rule: Decision) -> Figures | None:
        labels, groups, patients = cases
        figures = evaluate_by_patient(labels, predictions, rule, groups, patients)
        return figures and with_classes(figures, self.classes)

    def resampled(self, predictions: Floats, cases: Cases, rule: Any) -> Resampled:
        return mean_auc_bounds(np.eye(self.width, dtype=int)[cases.labels], predictions)

    def gain(self, new: tuple[Floats, Rule], old: tuple[Floats, Rule], cases: Cases) -> Figures:
        return auc_gain(cases.labels, new[0], old[0], cases.groups)

    def outside_warnings(self, labels: Labels, figures: Figures) -> list[str]:
        warnings, auc = [], figures["auc"]
        if absent := [name for name, count in self.counts(labels).items() if not count]:
            consequence = "The figures cover the other classes."
            if auc is None:
                consequence = (
                    "One class gives no AUC, and a model that always answers it is perfect."
                )
            names = ", ".join(map(repr, absent[:12])) + (", ..." if absent[12:] else "")
            warnings.append(f"The set has no image of {names}. {consequence}")
        if auc is not None and auc < 0.5:
            warnings.append(
                "The AUC is below 0.5. Check that the classes are not swapped; "
                f"{option_name('merge')} maps them."
            )
        if all(name.isdecimal() for name in self.classes):
            warnings.append("The classes are numbers. Check that each means the same in both sets.")
        return warnings

    def examples(self, predictions: Floats, labels: Labels, rule: Decision) -> tuple[Mask, Floats]:
        predicted = rule.predict(predictions)
        return predicted == labels, predictions[np.arange(len(labels)), predicted]

    def evidence_for(self, predictions: Floats, rule: Decision) -> Floats:
        return np.asarray(np.eye(self.width)[rule.predict(predictions)] - 1 / self.width)


def with_classes(figures: Figures, classes: Sequence[str]) -> Figures:
    """Return the figures with `by_class`, which has those of each class that is present."""
    figures = dict(figures)
    others = figures.pop("by_label", [{"intervals": {}}] * len(classes))
    columns = classes, figures["recall"], figures["recall_intervals"], figures["confusion"], others
    by_class = {
        name: {"recall": recall, **own, "positives": sum(row)}
        | {"intervals": {"recall": ends, **own["intervals"]}}
        for name, recall, ends, row, own in zip(*columns, strict=True)
        if recall is not None
    }
    return figures | {"by_class": by_class}


def indexes_of(texts: Sequence[str], names: Sequence[str]) -> Ints:
    places = {name: place for place, name in enumerate(names)}
    return np.array([places[text] for text in texts], dtype=np.intp)
