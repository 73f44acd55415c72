"""This module defines the running `Trial`, its request and its outcome."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.core.fixed_metrics import logged_early
from ctbade_tune.core.limits import Limits, beyond, describe_misses
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.records import Curve, State, epochs_in
from ctbade_tune.errors import TrialStopped
from ctbade_tune.study.storage import spool
from ctbade_tune.study.tracking.capture import RunTarget

OnReport = Callable[[int, int, float], None]  # trial number, epoch, value
OnLog = Callable[[dict[str, float]], None]

_LOG_THE_REST = (
    "; keep other figures with trial.log(name=value), or name several objectives in direction="
)


@dataclass(frozen=True)
class TrialRequest:
    """A request holds everything a worker needs for one trial, without asking the driver."""

    number: int
    params: Params
    seed: int
    directory: Path
    sign: int
    max_epochs: int | None
    thresholds: list[tuple[int, float]]  # (rung, the worst loss that may continue)
    epoch_limit: int | None = None  # the epoch at which the study's total_epochs run out
    mlflow_run: RunTarget | None = None
    # These say how many times the function reports its first epoch, and each later one. The last
    # report of an epoch is the one that counts.
    reports_per_epoch: tuple[int, int] = (1, 1)
    # This file carries reports and metrics across an interruption, and back from the trial's own
    # child processes.
    report_file: Path | None = None
    resumable: bool = False  # its directory should outlive an interruption
    objectives: tuple[str, ...] = ()  # their names, if there are several
    limits: Limits = field(default_factory=dict)
    fixed: tuple[str, ...] = ()  # limited metrics that are known not to change
    run_dir: Path | None = None  # the study's run folder
    reading: Mapping[str, Any] = field(default_factory=dict)  # how its scripts have been read


@dataclass(frozen=True)
class TrialOutcome:
    """An outcome says how a trial ended. Its fields are the keys of the journal's finish event."""

    number: int
    state: State
    value: float | None = None
    curve: Curve = field(default_factory=list)
    error: str | None = None
    duration: float = 0.0
    metrics: dict[str, float] = field(default_factory=dict)
    reports_per_epoch: tuple[int, int] = (1, 1)
    misuse: bool = False  # it failed by misusing the API, or by returning an unusable value
    beyond: list[str] = field(default_factory=list)  # the metrics whose limits ended it
    logged_early: list[str] | None = None  # None if it was not watched from start to end
    # This says where a script's score was found. Its `text` and `doubts` are for the user.
    reading: dict[str, Any] | None = None


def put_report(curve: Curve, epoch: int, value: float) -> None:
    """Append a point to the curve, replacing any points for that epoch and later ones."""
    while curve and curve[-1][0] >= epoch:
        curve.pop()
    curve.append((epoch, value))


class Trial:
    """A `Trial` is one running training. It may be passed to processes that the training starts.

    Attributes:
        number (int): the trial's number, counted from 0.
        params (dict): the configuration to train.
        seed (int): a seed for the training's own randomness, which the library does not seed for
            you. It is the same if the trial is run again.
    """

    def __init__(
        self, request: TrialRequest, on_report: OnReport, on_log: OnLog | None = None
    ) -> None:
        self.number, self.params, self.seed = request.number, dict(request.params), request.seed
        self._request, self._on_report, self._on_log = request, on_report, on_log
        self._rungs = list(request.thresholds)
        self._curve: Curve = []
        self._metrics: dict[str, float] = {}
        self._reports = 0  # how many the latest epoch has had since the function was called
        self._most_reports = [1, 1]  # for the first epoch, and for any later one
        self._stopped = self._misused = False
        self._logged: dict[str, float] = {}  # excludes what was logged before an interruption
        self._beyond: list[str] = []
        self._reading: dict[str, Any] | None = None
        self._started = time.monotonic()
        self._process: int | None = os.getpid()
        self._apply_entries(earlier := self._read_entries())
        self._inherited = len(earlier)

    @property
    def directory(self) -> Path:
        """Return a folder for this trial's files. The study keeps those of its best trials."""
        self._request.directory.mkdir(parents=True, exist_ok=True)
        return self._request.directory

    @property
    def _run_dir(self) -> Path | None:
        return self._request.run_dir

    def report(self, value: Any, epoch: int) -> None:
        """Report the validation score after `epoch`, which may be counted from 0 or from 1.

        Another report for the same epoch replaces the one before.

        Raises:
            TrialStopped: the trial is unpromising, and should end now.
            ValueError: the value is NaN or infinite, which fails the trial.
        """
        self._raise_if_stopped()
        epoch = self._checked_epoch(epoch)
        score = self._checked_score(value, f"the report for epoch {epoch} is")
        if not self._curve or epoch > self._curve[-1][0]:
            self._stop_if_unpromising()  # the previous epoch may have been waiting for more reports
            self._reports = 0
        put_report(self._curve, epoch, score)
        self._write_entry([epoch, score])
        self._reports += 1
        phase = int(len(self._curve) > 1)
        self._most_reports[phase] = max(self._most_reports[phase], self._reports)
        if self._reports >= self._request.reports_per_epoch[phase]:
            if self._is_original:
                self._on_report(self.number, epoch, score)
            self._stop_if_unpromising()

    def log(self, metrics: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """Store other metrics with the trial, by keyword or as a dict. A name's last value wins.

        Raises:
            TrialStopped: a value is beyond its limit, and complete trials have shown that it is
                logged before training and never again.
        """
        if not isinstance(metrics, Mapping | None):
            raise self._misuse(f"write trial.log(name=value), not trial.log({metrics!r:.200})")
        checked = self._checked_metrics({**(metrics or {}), **named}, "trial.log got")
        self._metrics |= checked
        self._logged |= checked
        self._write_entry(checked)
        if self._on_log and self._is_original:
            self._on_log(checked)
        # A copy in another process does not stop, as a rank that ended alone would leave the others
        # waiting.
        if self._is_original and not self._curve:
            self._stop_if_beyond(
                {name: checked[name] for name in self._request.fixed if name in checked}
            )

    def check_limits(self) -> None:
        """Stop the trial if a metric logged so far is beyond its limit.

        Call this after logging metrics that training will not improve, such as a model's size.

        Raises:
            TrialStopped: a logged metric is beyond the study's `limits`.
        """
        self._stop_if_beyond(self._logged)

    def _replace_curve(self, curve: Curve) -> None:
        """Take this curve in place of the reports so far, without judging it."""
        if curve[: len(self._curve)] != self._curve:
            self._most_reports = [1, 1]  # They were of another series.
        self._curve, self._reports = list(curve), 0

    def _stop_if_beyond(self, metrics: Mapping[str, float]) -> None:
        if names := beyond(self._request.limits, metrics):
            self._stopped, self._beyond = True, names
            self._write_entry("stopped")
            self._raise_if_stopped()

    def __getstate__(self) -> dict[str, Any]:
        request = replace(self._request, mlflow_run=None)  # its URI may hold credentials
        return (
            vars(self)
            | dict.fromkeys(["_on_report", "_on_log", "_process"])
            | {"_request": request}
        )

    def __deepcopy__(self, memo: object) -> Trial:
        return self  # a copied callback, or a model's saved arguments, must share this trial

    @property
    def _is_original(self) -> bool:
        """Return whether this is the trial itself, and not a copy in another process."""
        return self._process == os.getpid()

    def _write_entry(self, entry: object) -> None:
        """Append an entry to the report file, noting whether it comes from the original."""
        if self._request.report_file:
            spool.post(self._request.report_file, [self._is_original, entry])

    def _read_entries(self) -> list[Any]:
        return spool.read_from(self._request.report_file)[0] if self._request.report_file else []

    def _apply_entries(self, entries: list[Any]) -> None:
        for _, entry in entries:
            if isinstance(entry, dict):
                self._metrics |= entry
            elif isinstance(entry, list):
                put_report(self._curve, *entry)

    def _merge_copies(self, entries: list[Any]) -> None:
        """Take over the reports, metrics and verdicts of copies in other processes."""
        if from_copies := [entry for original, entry in entries if not original]:
            self._apply_entries(entries)
            self._stopped |= "stopped" in from_copies
            self._misused |= "misused" in from_copies
            for point in self._curve:
                self._on_report(self.number, *point)

    def _checked_epoch(self, epoch: Any) -> int:
        number = None if isinstance(epoch, bool) else _as_float(epoch)
        if number is None or not number.is_integer() or number < 0:
            raise self._misuse(
                f"epoch={epoch!r:.200} must be an integer of at least 0; call "
                "trial.report(value, epoch), with the score first. If you evaluate by steps, count "
                "the evaluations: see docs/recipes.md"
            )
        # A resumed trial may go back to the epoch of its checkpoint.
        if self._reports and number < self._curve[-1][0]:
            raise self._misuse(
                f"epoch={epoch!r} comes after epoch {self._curve[-1][0]}; report the epochs in "
                "order. With k folds, report their mean for each epoch, or count on through the "
                "folds: see docs/recipes.md"
            )
        return int(number)

    def _checked_metrics(self, named: Mapping[Any, Any], about: str) -> dict[str, float]:
        checked = {}
        for name, value in named.items():
            if not isinstance(name, str) or not name:
                raise self._misuse(f"{about} {name!r} as a name; it needs non-empty text")
            if (number := _as_float(value)) is None:
                raise self._misuse(
                    f"{about} {name}={value!r:.200}; it must be one number. Write other things to "
                    "trial.directory"
                )
            checked[name] = number
        return checked

    def _value_of(self, returned: Any) -> float:
        """Return the first objective's value from what the training returned.

        With several objectives, everything that it returned is also stored as metrics.
        """
        if not (names := self._request.objectives):
            return self._checked_score(returned, "the training returned")
        wanted = f"it must return a dict with the objectives {list(names)}"
        if not isinstance(returned, Mapping):
            raise self._misuse(f"the training returned {returned!r:.200}; {wanted}")
        self._metrics |= self._checked_metrics(returned, "the training returned")
        if absent := [name for name in names if name not in self._metrics]:
            raise self._misuse(
                f"the training returned {list(returned)}, without {absent}; {wanted}"
            )
        first, *_ = (
            self._checked_score(self._metrics[name], f"the objective {name!r} is") for name in names
        )
        return first

    def _checked_score(self, value: Any, about: str) -> float:
        if (score := _as_float(value)) is None:
            several = isinstance(value, Mapping | tuple | list)
            cure = _LOG_THE_REST if several else ""
            if several and self._request.objectives:
                cure = f": the first objective, {self._request.objectives[0]!r}"
            raise self._misuse(f"{about} {value!r:.200}; it must be one number{cure}")
        if not math.isfinite(score):
            raise ValueError(
                f"{about} {'NaN' if math.isnan(score) else score}, not a finite number"
            )
        return score

    def _misuse(self, message: str) -> ValueError:
        """Record a misuse of the API, and return the error to raise.

        It is recorded here because the user's code may wrap the error in one of its own.
        """
        self._misused = True
        self._write_entry("misused")
        return ValueError(message)

    def _stop_if_unpromising(self) -> None:
        self._stopped = bool(self._curve) and self._should_stop()
        if self._stopped:
            self._write_entry("stopped")
        self._raise_if_stopped()

    def _raise_if_stopped(self) -> None:
        if self._beyond:
            misses = describe_misses(self._request.limits, self._metrics)
            raise TrialStopped(f"trial {self.number} is beyond the limits, with {misses}")
        if self._stopped:
            raise TrialStopped(f"trial {self.number} was stopped at epoch {self._curve[-1][0]}")

    def _best_loss(self) -> float:
        return min(self._request.sign * score for _, score in self._curve)

    def _should_stop(self) -> bool:
        done, request = epochs_in(self._curve), self._request
        if request.max_epochs is None or done >= request.max_epochs:
            return False
        while self._rungs and self._rungs[0][0] <= done:
            if self._best_loss() > self._rungs.pop(0)[1]:
                return True
        return request.epoch_limit is not None and done >= request.epoch_limit

    def _end(
        self, value: Any = None, error: str | None = None, stopped: bool = False
    ) -> TrialOutcome:
        self._merge_copies(entries := self._read_entries()[self._inherited :])
        state: State
        if stopped or self._stopped:  # even if the user's code caught the TrialStopped
            state, error = "stopped", None
            value = self._request.sign * self._best_loss() if self._curve else None
            if value is None:  # the user's code may have seen the miss, and raised TrialStopped
                self._beyond = beyond(self._request.limits, self._metrics)
            elif self._request.objectives:
                self._metrics[self._request.objectives[0]] = value
        elif error is None:
            try:
                state, value = "complete", self._value_of(value)
            except ValueError as refusal:
                error = str(refusal)
        if error is not None:
            state, value = "failed", None
        first, later = self._most_reports
        # What the training returns may overwrite what it logged.
        changed = {
            name: logged for name, logged in self._logged.items() if self._metrics[name] != logged
        }
        return TrialOutcome(
            self.number,
            state,
            value,
            list(self._curve),
            error,
            time.monotonic() - self._started,
            dict(self._metrics),
            (first, later),
            self._misused and state == "failed",
            self._beyond,
            None if self._inherited else logged_early([*(entry for _, entry in entries), changed]),
            self._reading if state == "complete" else None,
        )

    def __repr__(self) -> str:
        return f"<Trial {self.number}: {self.params}>"


def _as_float(value: Any) -> float | None:
    """Return a Python, NumPy or torch scalar as a float, or None for anything else."""
    try:
        number = value.item() if hasattr(value, "item") else value
        return None if isinstance(number, str | bytes | np.ndarray) else float(number)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return None
