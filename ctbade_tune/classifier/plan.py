"""What a job leaves to the kind of its trainer: the course of the search, and the final model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.results.result import Result
from ctbade_tune.vision.data.splits import Splits
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.pace import Allowance

_REPORT_SECONDS, _SECONDS_A_TEST_IMAGE, _SECONDS_A_FINGERPRINT = 9.0, 0.002, 0.001


@dataclass(frozen=True)
class Choices:
    """How the final model is made; `tune_classifier` documents them."""

    finalists: int | None
    ensemble: bool
    refit: bool
    positive: int | None
    sensitivity: float | None


@dataclass(frozen=True)
class Selection:
    model: Classifier
    validation_rows: Ints
    validation_logits: Floats
    untuned: Classifier | None  # the defaults, made as `model` is; None if they gave no model
    finalists: list[dict[str, Any]]
    latency_ms: float | None  # the sum of the trials' own; None if one has logged none


class Plan(Protocol):
    has_own_opening: bool  # in place of the trainer's defaults

    @property
    def allowance(self) -> Allowance:
        """Of each trial."""

    def keywords(self, study: dict[str, Any]) -> dict[str, Any]:
        """Those of `tune` to use in place of the caller's."""

    def has_time(self) -> bool:
        """For another trial, beside all that must follow the search."""

    def observe(self, result: Result) -> None:
        """After each trial."""

    def early_model(self, result: Result) -> Classifier | None:
        """The best that can be had without further training."""

    def select(self, result: Result) -> Selection: ...


def report_seconds(splits: Splits) -> float:
    """To write the model, the intervals and the page, and to hand them to MLflow."""
    fingerprints = _SECONDS_A_FINGERPRINT * len(splits.development)
    return _REPORT_SECONDS + _SECONDS_A_TEST_IMAGE * len(splits.test) + fingerprints
