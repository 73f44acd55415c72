"""`Target` holds everything that depends on the kind of label, so that nothing else has to ask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.vision.metrics import Decision

Figures = dict[str, Any]
WantedRule = tuple[int | None, float | None]  # This is the positive class, and its sensitivity.


class Cases(NamedTuple):
    """Cases are what is scored. Those of one group, such as a patient, are not independent."""

    labels: Ints
    groups: Ints
    patients: Sequence[str]


class Target(ABC):
    """A target is a kind of label. `outputs` are a network's raw numbers, a row for each image."""

    @property
    @abstractmethod
    def width(self) -> int:
        """A network has this many outputs."""

    @abstractmethod
    def weights(self, labels: Ints) -> Floats:
        """Return each image's weight in a loss. The weights have a mean of 1."""

    @abstractmethod
    def encoded(self, labels: Ints) -> Floats:
        """Return the outputs that a least-squares head should give for these labels."""

    @abstractmethod
    def training_losses(self, outputs: Tensor, labels: Tensor, params: Params) -> Tensor:
        """Return each image's unweighted loss, for gradient descent."""

    @abstractmethod
    def losses(self, outputs: Floats, labels: Ints) -> Floats:
        """Return each image's weighted loss. `outputs` may have further leading axes."""

    @abstractmethod
    def centred(self, outputs: Floats) -> Floats:
        """Return the outputs without any offset that the link function ignores."""

    @abstractmethod
    def scale(self, outputs: Floats, labels: Ints) -> float:
        """Return the factor that puts a network's outputs on the scale that a blend shares."""

    @abstractmethod
    def can_be_fitted(self, labels: Ints) -> bool:
        """Return whether these labels vary enough to fit a blend's weights."""

    @abstractmethod
    def can_rank_trials(self, labels: Ints) -> bool:
        """Return whether these held-out labels are enough to tell two good trials apart."""

    @abstractmethod
    def score(self, metric: str, outputs: Floats, labels: Ints) -> float:
        """Return the figure that the search maximises."""

    @abstractmethod
    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Decision:
        """Fit the calibration and the decision rule to held-out outputs."""

    @abstractmethod
    def figures(self, predictions: Floats, cases: Cases, rule: Decision) -> Figures:
        """Return the figures for metrics.json, with intervals from resampling the groups."""

    @abstractmethod
    def by_patient(self, predictions: Floats, cases: Cases, rule: Decision) -> Figures | None:
        """Return the figures of each patient's pooled predictions, where patients allow that."""

    @abstractmethod
    def gain(self, new: Floats, old: Floats, cases: Cases) -> Figures:
        """Return how much better the `new` predictions score, with an interval."""
