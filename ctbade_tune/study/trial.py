"""The live trial, and what travels to and from the place where it runs."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.errors import TrialStopped
from ctbade_tune.parameters import Params, is_whole
from ctbade_tune.records import Curve, State, epochs_in
from ctbade_tune.study.tracking.capture import RunTarget

OnReport = Callable[[int, int, float], None]  # trial number, epoch, value


@dataclass(frozen=True)
class Ticket:
    """All that a worker needs for one trial, so that it never has to ask the driver."""

    number: int
    params: Params
    seed: int
    directory: Path
    sign: int
    max_epochs: int | None
    thresholds: list[tuple[int, float]]  # (rung, the worst loss that goes on)
    epoch_limit: int | None = None  # where the study's epochs run out
    mlflow_run: RunTarget | None = None


@dataclass(frozen=True)
class Ending:
    number: int
    state: State
    value: float | None = None
    curve: Curve = field(default_factory=list)
    error: str | None = None
    duration: float = 0.0


class Trial:
    """One training under way.

    Attributes:
        number: counted from 0.
        params: the configuration to train.
        seed: for the training's own randomness; the same if the trial is run again.
    """

    def __init__(self, ticket: Ticket, on_report: OnReport) -> None:
        self.number, self.params, self.seed = ticket.number, dict(ticket.params), ticket.seed
        self._ticket, self._on_report = ticket, on_report
        self._rungs = list(ticket.thresholds)
        self._curve: Curve = []
        self._best_loss = math.inf
        self._stopped = False
        self._started = time.monotonic()

    @property
    def directory(self) -> Path:
        """A folder for this trial's files. The study keeps those of its best few trials."""
        self._ticket.directory.mkdir(parents=True, exist_ok=True)
        return self._ticket.directory

    def report(self, value: Any, epoch: int) -> None:
        """Note the validation score after `epoch`, counted from 0 or from 1.

        Raises:
            TrialStopped: the trial has lost, and should end now.
            ValueError: the value is NaN or infinite, which fails the trial.
        """
        if self._stopped:
            raise TrialStopped(f"trial {self.number} was stopped at epoch {self._curve[-1][0]}")
        earliest = self._curve[-1][0] + 1 if self._curve else 0
        if not is_whole(epoch) or epoch < earliest:
            raise ValueError(
                f"epoch={epoch!r} must be an integer of at least {earliest}; "
                "call trial.report(value, epoch) once for each epoch, in order"
            )
        score = _finite_scalar(value, f"the report for epoch {epoch} is")
        self._curve.append((int(epoch), score))
        self._on_report(self.number, int(epoch), score)
        self._best_loss = min(self._best_loss, self._ticket.sign * score)
        if self._has_lost():
            self._stopped = True
            raise TrialStopped(f"trial {self.number} was stopped at epoch {epoch}")

    def _has_lost(self) -> bool:
        done, ticket = epochs_in(self._curve), self._ticket
        if ticket.max_epochs is None or done >= ticket.max_epochs:
            return False
        while self._rungs and self._rungs[0][0] <= done:
            if self._best_loss > self._rungs.pop(0)[1]:
                return True
        return ticket.epoch_limit is not None and done >= ticket.epoch_limit

    def _end(self, value: Any = None, error: str | None = None, stopped: bool = False) -> Ending:
        state: State
        if error is None and (stopped or self._stopped):
            state, value = "stopped", self._ticket.sign * self._best_loss if self._curve else None
        elif error is None:
            try:
                state, value = "complete", _finite_scalar(value, "the training returned")
            except ValueError as refusal:
                error = str(refusal)
        if error is not None:
            state, value = "failed", None
        duration = time.monotonic() - self._started
        return Ending(self.number, state, value, list(self._curve), error, duration)

    def __repr__(self) -> str:
        return f"<Trial {self.number}: {self.params}>"


def _finite_scalar(value: Any, about: str) -> float:
    """A Python, NumPy or torch scalar as a float."""
    try:
        number = value.item() if hasattr(value, "item") else value
        if isinstance(number, str | bytes | np.ndarray):
            raise TypeError
        score = float(number)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise ValueError(f"{about} {value!r:.200}; it must be one number") from None
    if not math.isfinite(score):
        raise ValueError(f"{about} {'NaN' if math.isnan(score) else score}, not a finite number")
    return score
