"""A finished trial, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from ctbade_tune.core.direction import SIGNS, Direction
from ctbade_tune.core.parameters import Params

State: TypeAlias = Literal["complete", "stopped", "failed"]
Curve: TypeAlias = list[tuple[int, float]]

SEARCH_FIGURES = ("F", "CR", "reversals")
LIVE_LOG = "ctbade-output.log"  # in a running trial's folder; at its end it moves to logs/


def epochs_in(curve: Curve) -> int:
    """How many epochs a curve covers, whether it counts them from 0 or from 1."""
    return curve[-1][0] + (curve[0][0] == 0) if curve else 0


def trial_folder(run_dir: Path, number: int) -> Path:
    return run_dir / "trials" / f"{number:04d}"


@dataclass(frozen=True, slots=True)
class TrialRecord:
    """A finished trial.

    Attributes:
        number: counted from 0.
        params: its configuration.
        state: "complete", "stopped" or "failed".
        value: what the training returned; the best report if it was stopped; None if it failed,
            or ended before a report. Of several objectives, the first.
        curve: the reported (epoch, value) pairs.
        error: why it failed, with the traceback.
        duration: seconds.
        search: the "F", "CR" and "reversals" that bred it, where the strategy has them.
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
    # Of its study's data, so that its score is never taken for one on other data.
    _fingerprint: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def epochs(self) -> int:
        """How many it reported."""
        return epochs_in(self.curve)

    def losses(self, direction: Direction) -> Curve:
        """The curve as (epochs done, loss) pairs."""
        sign, offset = SIGNS[direction], self.epochs - self.curve[-1][0] if self.curve else 0
        return [(epoch + offset, sign * value) for epoch, value in self.curve]

    def loss(self, direction: Direction) -> float:
        """The value, signed so that less is better; infinite for a failed trial."""
        return math.inf if self.value is None else SIGNS[direction] * self.value
