"""`Target` holds everything that depends on the kind of label, so that nothing else has to ask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctbade_tune.core.direction import Direction
from ctbade_tune.core.parameters import Floats, Ints, Mask, Params
from ctbade_tune.vision.metrics.resampling import Bounds, paired_gain

Figures = dict[str, Any]
Labels: TypeAlias = NDArray[Any]  # There is a row for each image or case.
Tensor: TypeAlias = Any  # Only its methods are used, so torch is not imported.
WantedRule = tuple[int | None, float | None]  # This is the positive class, and its sensitivity.
# From each resample's weights of the cases and of one unseen patient, this gives a figure's bounds.
Resampled = Callable[[Floats, Floats], Bounds]

NO_FINDING = "No Finding"

_LEAST_SHARE = 0.05
_MINIMIZED = "mae", "rmse"


class BadLabel(ValueError):
    """The label `text` cannot be read, for the reason in the message."""

    def __init__(self, text: str, reason: str) -> None:
        super().__init__(reason)
        self.text = text


class Cases(NamedTuple):
    """Cases are what is scored. Those of one group, such as a patient, are not independent."""

    labels: Labels
    groups: Ints
    patients: Sequence[str]


class Rule(Protocol):
    """A rule is a dataclass that turns a network's outputs into predictions, and then answers.

    Predictions have a column of probabilities for each class, finding or grade, or one of values.
    """

    def calibrated(self, outputs: Floats) -> Floats: ...

    def calibrated_tensor(self, outputs: Tensor) -> Tensor: ...

    def predict(self, predictions: Floats) -> Labels: ...

    def facts(self, classes: Sequence[str]) -> dict[str, Any]:
        """Return what a program needs to decide as `predict` does."""

    def agree(self, found: Floats, expected: Floats, tolerance: float) -> bool:
        """Return whether two runs of a model differ in their predictions only by rounding."""


def shares_of(weights: Floats, is_useful: Mask) -> Floats:
    """Return fitted weights as shares, without those that are too small to be worth a network."""
    weights = np.where(weights > _LEAST_SHARE * weights.sum(), weights, 0.0)
    return np.asarray(weights / weights.sum() if weights.any() else is_useful / is_useful.sum())


def direction_of(metric: str) -> Direction:
    return "minimize" if metric in _MINIMIZED else "maximize"


@dataclass(frozen=True)
class Target(ABC):
    """A target is a kind of label. `outputs` are a network's raw numbers, a row for each case.

    Attributes:
        classes: the names of the classes, findings or grades. A value has none.
        name: the value of `target=`.
        noun: what the summary calls the labels.
        metrics: those that a search can tune for. The first is the default, and the headline.
        rule: the class of its rules.
        has_names: whether each label is one name, by which it matches a model's class.
        has_probabilities: whether its predictions are probabilities.
        head_recipe: what a job's first heads should do otherwise than those for classes.
    """

    classes: Sequence[str]

    name: ClassVar[str]
    noun: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    rule: ClassVar[Callable[..., Rule]]
    has_names: ClassVar[bool] = False
    has_probabilities: ClassVar[bool] = True
    head_recipe: ClassVar[Params] = {}

    # How its labels are read and described.

    @classmethod
    @abstractmethod
    def read(cls, texts: Sequence[str], are_indexes: bool = False) -> tuple[list[str], Labels]:
        """Return the `classes` and the labels for these texts, or raise `BadLabel`.

        `are_indexes` says that they came from an array, whose numbers should stay what they were.
        """

    @abstractmethod
    def answers(self, labels: Labels) -> list[Any]:
        """Return the labels as `predict` gives them: as names, lists of names or numbers."""

    def texts(self, labels: Labels) -> list[str]:
        """Return the labels as texts from which `read` gives them back."""
        return list(map(str, self.answers(labels)))

    def unknowns(self, labels: Labels) -> list[list[str]] | None:
        """Return the names that each label leaves unknown, or None if all labels are whole."""
        return None

    @abstractmethod
    def counts(self, labels: Labels) -> dict[str, int]:
        """Return how many of these labels each class has, for the audit."""

    def describe(self, labels: Labels) -> list[str]:
        """Return the parts of the summary's line on these labels."""
        return [f"{name} ({count})" for name, count in self.counts(labels).items()]

    @abstractmethod
    def hint(self, labels: Labels) -> str | None:
        """Return a sentence that names another target, if these labels look like its own."""

    # How they are split and audited.

    @abstractmethod
    def strata(self, labels: Labels) -> Ints:
        """Return each label's stratum. Every split gets its share of each."""

    @abstractmethod
    def lack(self, labels: Labels) -> str | None:
        """Return what a split of these labels would lack to be trained on or scored, or None."""

    @abstractmethod
    def contrast(self, labels: Labels) -> tuple[list[str], Ints]:
        """Return a few named classes of these labels, which a shortcut might tell apart."""

    def split_warnings(self, labels_by_split: Mapping[str, Labels]) -> list[str]:
        """Return the audit's warnings about what these splits cannot show."""
        return []

    # How networks learn them.

    def fitted_to(self, labels: Labels) -> Self:
        """Return the target with the centre and the spread of the labels that it is to learn."""
        return self

    @property
    def width(self) -> int:
        """A network has this many outputs."""
        return len(self.classes)

    def weights(self, labels: Labels) -> Floats:
        """Return each case's weight in a loss. The weights have a mean of 1."""
        return np.ones(len(labels))

    @abstractmethod
    def encoded(self, labels: Labels) -> Floats:
        """Return the outputs that a least-squares head should give, with NaN for unknown ones."""

    def training_labels(self, labels: Labels) -> Labels:
        """Return the labels as `training_losses` takes them."""
        return labels

    @abstractmethod
    def training_losses(self, outputs: Tensor, labels: Tensor, params: Params) -> Tensor:
        """Return each case's unweighted loss, for gradient descent."""

    # How trials are scored and blended.

    @abstractmethod
    def losses(self, outputs: Floats, labels: Labels) -> Floats:
        """Return each case's weighted loss. `outputs` may have further leading axes."""

    def centred(self, outputs: Floats) -> Floats:
        """Return the outputs without any offset that the link function ignores."""
        return outputs

    def scale(self, outputs: Floats, labels: Labels) -> float:
        """Return the factor that puts a network's outputs on the scale that a blend shares."""
        scales = np.geomspace(0.05, 8, 35)
        losses = self.losses(scales[:, None, None] * outputs, labels).sum(axis=1)
        # The penalty keeps outputs without an error from sending the scale to its end.
        return float(scales[np.argmin(losses + np.log(scales) ** 2)])

    def family_shares(self, outputs: Floats, labels: Labels, is_useful: Mask) -> Floats:
        """Return each family's share of a blend, given its scaled outputs. They are equal."""
        return np.asarray(is_useful / is_useful.sum())

    @abstractmethod
    def can_rank_trials(self, labels: Labels) -> bool:
        """Return whether these held-out labels are enough to tell two good trials apart."""

    @abstractmethod
    def score(self, metric: str, outputs: Floats, labels: Labels) -> float:
        """Return one of the `metrics`, for the search."""

    # How a model decides, and is judged.

    def check_wanted(self, positive: object, sensitivity: object) -> None:
        """Refuse a positive class or a sensitivity that means nothing for this target."""
        for name, value in ("positive", positive), ("sensitivity", sensitivity):
            if value is not None:
                raise ValueError(
                    f"{name}={value!r} does not go with target={self.name!r}; leave it out"
                )

    @abstractmethod
    def uncalibrated(self) -> Rule:
        """Return the rule for a network that no held-out outputs have calibrated."""

    @abstractmethod
    def calibrate(self, outputs: Floats, cases: Cases, wanted: WantedRule) -> Rule:
        """Fit the calibration and the decision rule to held-out outputs."""

    @abstractmethod
    def figures(self, predictions: Floats, cases: Cases, rule: Any) -> Figures:
        """Return the figures for metrics.json, with intervals from resampling the groups."""

    def by_patient(self, predictions: Floats, cases: Cases, rule: Any) -> Figures | None:
        """Return the figures of each patient's pooled predictions, where patients allow that."""
        return None

    def baselines(self, learnt: Labels, cases: Cases) -> dict[str, Figures]:
        """Return the figures of plain answers that know only the `learnt` labels, and no pixels."""
        return {}

    @abstractmethod
    def resampled(self, predictions: Floats, cases: Cases, rule: Any) -> Resampled:
        """Return the function that gives the headline metric's bounds in each resample."""

    def gain(self, new: tuple[Floats, Rule], old: tuple[Floats, Rule], cases: Cases) -> Figures:
        """Return how much better the `new` predictions and rule score, with an interval."""
        ours, theirs = (self.resampled(found, cases, rule) for found, rule in (new, old))
        pair = (ours, theirs) if direction_of(self.metrics[0]) == "maximize" else (theirs, ours)
        gain, interval = paired_gain(*pair, cases.groups)
        return {f"{self.metrics[0]}_gain": gain, "interval": interval}

    def outside_warnings(self, labels: Labels, figures: Figures) -> list[str]:
        """Return warnings about a saved model's figures on labels from elsewhere."""
        return self.split_warnings({"scored": labels})

    # How its answers are shown.

    @abstractmethod
    def examples(self, predictions: Floats, labels: Labels, rule: Any) -> tuple[Mask, Floats]:
        """Return which answers count as right, and how striking an example each one is."""

    @abstractmethod
    def evidence_for(self, predictions: Floats, rule: Any) -> Floats:
        """Return weights for each case's outputs, whose sum grows with the evidence to show.

        That is the evidence for the class, for the likeliest finding, or for a higher number.
        """

    def confidence(self, prediction: Floats, rule: Rule) -> float | None:
        """Return the probability of one case's answer, if it is one class or grade."""
        return float(prediction[rule.predict(prediction[None])[0]]) if self.has_names else None


def answer_text(answer: object) -> str:
    """Return one of a target's `answers` as a reader should see it."""
    if isinstance(answer, list):
        return "|".join(answer) or NO_FINDING
    return f"{answer:.6g}" if isinstance(answer, float) else str(answer)
