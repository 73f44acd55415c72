"""What a study has found, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from ctbade_tune.errors import StudyError
from ctbade_tune.parameters import Floats, Ints, Parameter, Params

Direction: TypeAlias = Literal["minimize", "maximize"]
State: TypeAlias = Literal["complete", "stopped", "failed"]
Curve: TypeAlias = list[tuple[int, float]]

# A value times its direction's sign is a loss.
SIGNS = {"minimize": 1, "maximize": -1}
SEARCH_FIGURES = ("F", "CR", "reversals")


def epochs_in(curve: Curve) -> int:
    """How many epochs a curve covers, whether it counts them from 0 or from 1."""
    return curve[-1][0] + (curve[0][0] == 0) if curve else 0


def trial_folder(run_dir: Path, number: int) -> Path:
    return run_dir / "trials" / f"{number:04d}"


@dataclass(frozen=True, slots=True)
class TrialRecord:
    """A finished trial.

    Attributes:
        value: what the training returned; the best report if it was stopped; None if it failed.
        curve: the reported (epoch, value) pairs.
        error: why it failed, with the traceback.
        duration: seconds.
        search: the "F", "CR" and "reversals" that bred it, where the strategy has them.
        metrics: what it gave to `trial.log`.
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

    @property
    def epochs(self) -> int:
        return epochs_in(self.curve)

    def losses(self, direction: Direction) -> Curve:
        """The curve as (epochs done, loss) pairs."""
        sign, offset = SIGNS[direction], self.epochs - self.curve[-1][0] if self.curve else 0
        return [(epoch + offset, sign * value) for epoch, value in self.curve]

    def loss(self, direction: Direction) -> float:
        """The value, signed so that less is better; infinite for a failed trial."""
        return math.inf if self.value is None else SIGNS[direction] * self.value


@dataclass(frozen=True, repr=False)
class StudyRecord:
    """A study's finished `trials`, by number, and the `unfinished` ones' parameters."""

    trials: list[TrialRecord]
    unfinished: dict[int, Params]
    space: dict[str, Parameter]
    direction: Direction
    strategy: str
    seed: int
    max_epochs: int | None
    run_dir: Path

    def best_trials(self, count: int | None = None) -> list[TrialRecord]:
        """The complete trials, best first; the earlier of two equals comes first."""
        complete = [trial for trial in self.trials if trial.state == "complete"]
        return sorted(complete, key=lambda trial: trial.loss(self.direction))[:count]

    @property
    def best_trial(self) -> TrialRecord:
        for trial in self.best_trials(1):
            return trial
        raise StudyError(f"none of the {len(self.trials)} trials so far is complete")

    @property
    def best_params(self) -> Params:
        return dict(self.best_trial.params)

    @property
    def best_value(self) -> float:
        return SIGNS[self.direction] * self.best_trial.loss(self.direction)

    @property
    def best_directory(self) -> Path:
        """What the best trial wrote to `trial.directory`."""
        return trial_folder(self.run_dir, self.best_trial.number)

    def summary(self) -> str:
        states = [trial.state for trial in self.trials]
        counts = [f"{states.count(state)} {state}" for state in ("complete", "stopped", "failed")]
        counts += [f"{len(self.unfinished)} unfinished"] * bool(self.unfinished)
        text = f"{len(states)} trials ({', '.join(counts)})"
        if "complete" in states:
            text += f"; best {self.best_value:.6g} in trial {self.best_trial.number}"
        return text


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
