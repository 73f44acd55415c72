"""`Study` is the ask-and-tell interface, for callers who write their own loop."""

from __future__ import annotations

import os
import traceback
import weakref
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from threading import get_ident
from types import TracebackType
from typing import Any, Self

from ctbade_tune.core.direction import Directions
from ctbade_tune.core.limits import Limits
from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Feasible
from ctbade_tune.errors import StudyError, TrialStopped
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import Strategy
from ctbade_tune.study.diagnostics.ranks import refuse_a_search_on_every_rank
from ctbade_tune.study.engine.driver import Driver
from ctbade_tune.study.engine.interruption import closing_status
from ctbade_tune.study.options.earlier.sources import listed_sources
from ctbade_tune.study.options.initial import Initial, listed
from ctbade_tune.study.options.request import Request
from ctbade_tune.study.options.settings import Fingerprint
from ctbade_tune.study.storage.state import detached
from ctbade_tune.study.trainer.options import StudyOptions, space_for
from ctbade_tune.study.trial import Trial

# The keys are pairs of a run folder and a thread id.
_open_studies: weakref.WeakValueDictionary[object, Study] = weakref.WeakValueDictionary()


class Study:
    """A study hands out trials and takes their results, in any order, from one thread.

    The keywords are those of `tune`. Failed trials never end the study. It closes and replaces any
    study that this thread has open in the same `run_dir`, so a notebook's cell can be run again.

    Examples:
        >>> from ctbade_tune import Int
        >>> with Study({"x": Int(-3, 3)}, seed=0, tracking=False) as study:
        ...     for _ in range(7):
        ...         trial = study.ask()
        ...         record = study.tell(trial, trial.params["x"] ** 2)
        >>> study.best_params
        {'x': 0}
    """

    def __init__(
        self,
        space: Mapping[str, Parameter],
        *,
        direction: Directions = "minimize",
        limits: Limits | None = None,
        max_epochs: int | None = None,
        strategy: str | Strategy = "screened",
        seed: int | None = None,
        initial: Initial | None = None,
        learn_from: Any = None,
        prior: Mapping[str, Any] | None = None,
        feasible: Feasible | None = None,
        run_dir: str | os.PathLike[str] | None = None,
        fingerprint: Fingerprint | None = None,
        keep_best: int | None = 3,
        retry_failed: bool = False,
        resume_trials: bool = False,
        tracking: bool = True,
        change_space: bool = False,
    ) -> None:
        initial = listed(initial)  # it may be a generator
        options = StudyOptions(
            run_dir=run_dir, direction=direction, limits=limits, initial=initial, prior=prior
        )
        request = Request(
            space=space_for(space, options),
            direction=direction,
            limits=limits,
            max_epochs=max_epochs,
            strategy=strategy,
            seed=seed,
            initial=initial,
            learn_from=listed_sources(learn_from),
            prior=prior,
            feasible=feasible,
            run_dir=run_dir,
            fingerprint=fingerprint,
            keep_best=keep_best,
            retry_failed=retry_failed,
            resume_trials=resume_trials,
            tracking=tracking,
            change_space=change_space,
        )
        # With a shared seed, ranks that tell the same results are asked the same trials.
        if seed is None:
            refuse_a_search_on_every_rank()
        key = None if run_dir is None else (Path(run_dir).expanduser().resolve(), get_ident())
        if earlier := _open_studies.get(key):
            earlier.close()  # as when a notebook's cell is run again
        self._driver = Driver(request)
        if key:
            _open_studies[key] = self
        self._live: dict[int, Trial] = {}
        # A study that is dropped unclosed still frees its folder and lets MLflow catch up.
        self._finalizer = weakref.finalize(self, _close_if_ours, self._driver, os.getpid())

    def ask(self) -> Trial:
        """Return the next trial, or raise `SpaceExhausted` if a discrete space is used up."""
        self._check_open()
        trial = Trial(self._driver.hand_out(), self._driver.note_epoch)
        self._live[trial.number] = trial
        return trial

    def tell(
        self, trial: Trial, value: Any = None, *, error: BaseException | str | None = None
    ) -> TrialRecord:
        """Record how a trial ended, and return its record.

        An `error`, or a value that is not a finite number, fails the trial. With several objectives
        the value is a dict. After `TrialStopped`, no value is needed.
        """
        self._check_open()
        if not isinstance(trial, Trial) or self._live.get(trial.number) is not trial:
            raise ValueError(
                f"{trial!r} is not awaited: tell each trial from this study's ask() exactly once"
            )
        if isinstance(error, TrialStopped):
            outcome = trial._end(stopped=True)
        elif isinstance(error, BaseException):
            outcome = trial._end(error="".join(traceback.format_exception(error)))
        else:
            outcome = trial._end(value, error)
        record = self._driver.finish(outcome) or self._driver.state.dropped[trial.number]
        del self._live[trial.number]
        return detached(record)

    @property
    def result(self) -> Result:
        """Return a snapshot of the study so far."""
        with self._driver.up_to_date() if self._finalizer.alive else nullcontext():
            return self._driver.result()

    @property
    def trials(self) -> list[TrialRecord]:
        """Return the finished trials, sorted by number."""
        return self.result.trials

    @property
    def best_params(self) -> Params:
        """Return the best trial's parameters, as `Result.best_params` does."""
        return self.result.best_params

    @property
    def best_value(self) -> float:
        """Return the best trial's score, as `Result.best_value` does."""
        return self.result.best_value

    @property
    def pareto_trials(self) -> list[TrialRecord]:
        """Return the trials on the Pareto front, as `Result.pareto_trials` does."""
        return self.result.pareto_trials

    def close(self) -> None:
        """Free the run folder. Trials not yet told are handed out again on a resume."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._finalizer.detach():
            self._driver.close(closing_status(error))

    def _check_open(self) -> None:
        if not self._finalizer.alive:
            raise StudyError(
                "the study is closed, or a later one has taken over its run_dir; use that, or open "
                "it again"
            )


def _close_if_ours(driver: Driver, owner: int) -> None:
    if os.getpid() == owner:  # a forked child also runs finalizers
        driver.close()
