"""With this target each image has one class. Every class weighs the same, however rare it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, softmax
from torch import Tensor
from torch.nn.functional import cross_entropy

from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.vision import metrics
from ctbade_tune.vision.metrics import Decision
from ctbade_tune.vision.targets.base import Cases, Figures, Target, WantedRule

_GAIN = 4.0  # This makes a least-squares head about as confident as a network's logits.
_SCALES = np.geomspace(0.05, 8, 35)
# These many held-out images rank trials: in all, of the second largest class, and of every class.
_IMAGES, _OF_TWO_CLASSES, _OF_EVERY_CLASS = 285, 40, 5


@dataclass(frozen=True)
class Classes(Target):
    """Labels are indexes of `count` classes, outputs are logits, and the link is the softmax."""

    count: int

    @property
    def width(self) -> int:
        return self.count

    def weights(self, labels: Ints) -> Floats:
        counts = np.bincount(labels)
        return np.asarray(counts[counts > 0].mean() / counts[labels])

    def encoded(self, labels: Ints) -> Floats:
        return np.asarray(_GAIN * (np.eye(self.count)[labels] - 1 / self.count))

    def training_losses(self, outputs: Tensor, labels: Tensor, params: Params) -> Tensor:
        smoothing = params["label_smoothing"]
        return cross_entropy(outputs, labels.long(), reduction="none", label_smoothing=smoothing)

    def losses(self, outputs: Floats, labels: Ints) -> Floats:
        of_the_label = log_softmax(outputs, axis=-1)[..., np.arange(len(labels)), labels]
        return np.asarray(-of_the_label * self.weights(labels))

    def centred(self, outputs: Floats) -> Floats:
        return np.asarray(outputs - outputs.mean(axis=-1, keepdims=True))

    def scale(self, outputs: Floats, labels: Ints) -> float:
        losses = self.losses(_SCALES[:, None, None] * outputs, labels).sum(axis=1)
        # The penalty keeps outputs without an error from sending the scale to its end.
        return float(_SCALES[np.argmin(losses + np.log(_SCALES) ** 2)])

    def can_be_fitted(self, labels: Ints) -> bool:
        return len(np.unique(labels)) == self.count

    def can_rank_trials(self, labels: Ints) -> bool:
        counts = np.sort(np.bincount(labels, minlength=self.count))
        has_each_class = counts[-2] >= _OF_TWO_CLASSES and counts[0] >= _OF_EVERY_CLASS
        return bool(len(labels) >= _IMAGES and has_each_class)

    def score(self, metric: str, outputs: Floats, labels: Ints) -> float:
        return metrics.SEARCH_METRICS[metric](labels, softmax(outputs, axis=1))

    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Decision:
        return metrics.fit_decision(cases.labels, outputs, *wanted, cases.groups)

    def figures(self, predictions: Floats, cases: Cases, rule: Decision) -> Figures:
        return metrics.evaluate(cases.labels, predictions, rule, cases.groups)

    def by_patient(self, predictions: Floats, cases: Cases, rule: Decision) -> Figures | None:
        labels, groups, patients = cases
        return metrics.evaluate_by_patient(labels, predictions, rule, groups, patients)

    def gain(self, new: Floats, old: Floats, cases: Cases) -> Figures:
        return metrics.auc_gain(cases.labels, new, old, cases.groups)
