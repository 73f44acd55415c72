"""A `TrialRecord` holds a finished trial as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from ctbade_tune.core.direction import SIGNS, Direction
from ctbade_tune.core.parameters import Params

State: TypeAlias = Literal["complete", "stopped", "failed", "dropped"]
Curve: TypeAlias = list[tuple[int, float]]

SEARCH_FIGURES = ("F", "CR", "reversals")
# A running trial writes this file in its own folder. When the trial ends, it moves to logs/.
LIVE_LOG = "ctbade-output.log"


def epochs_in(curve: Curve) -> int:
    """Return how many epochs a curve covers, whether it counts them from 0 or from 1."""
    return curve[-1][0] + (curve[0][0] == 0) if curve else 0


def trial_folder(run_dir: Path, number: int) -> Path:
    return run_dir / "trials" / f"{number:04d}"


@dataclass(frozen=True, slots=True)
class TrialRecord:
    """A `TrialRecord` holds the parameters and the outcome of a finished trial.

    Attributes:
        number: the trial's number, counted from 0.
        params: its configuration.
        state: "complete", "stopped", "failed", or "dropped" after `drop`.
        value: what the training returned; the best report if it was stopped; None if it failed,
            was dropped, or ended before a report. Of several objectives, the first.
        curve: the reported (epoch, value) pairs.
        error: why it failed, with the traceback.
        duration: how long it ran, in seconds.
        search: the "F", "CR" and "reversals" that produced it, where the strategy has them.
        metrics: what it gave to `trial.log`, and its objectives if there are several.
    """

    number: int
    params: Params
    value: float | None
    state: State
    curve: Curve = field(default_factory=list)
    error: str | None = None
    duration: float = field(default=0.0, compare=False)
    search: Mapping[str, Any] = field(default_factory=dict, repr=False)
    metrics: dict[str, float] = field(default_factory=dict)
    # This is the study's fingerprint, so that the score is never mistaken for one on other data.
    _fingerprint: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    # This is its study's folder, so that a copy in another study can have its files too.
    _run_dir: Path | None = field(default=None, compare=False, repr=False)

    @property
    def epochs(self) -> int:
        """Return how many epochs the trial's reports cover."""
        return epochs_in(self.curve)

    def losses(self, direction: Direction) -> Curve:
        """Return the curve as (epochs done, loss) pairs."""
        sign, offset = SIGNS[direction], self.epochs - self.curve[-1][0] if self.curve else 0
        return [(epoch + offset, sign * value) for epoch, value in self.curve]

    def loss(self, direction: Direction) -> float:
        """Return the value, signed so that less is better, or infinity if there is none."""
        return math.inf if self.value is None else SIGNS[direction] * self.value
