"""Calling the user's training function for one ticket, in whichever process this is."""

from __future__ import annotations

import gc
import inspect
import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ctbade_tune.errors import TrialStopped
from ctbade_tune.study.diagnostics.user_code import may_choose_none
from ctbade_tune.study.tracking.capture import active_trial_run
from ctbade_tune.study.trial import Ending, OnLog, OnReport, Ticket, Trial

Train = Callable[..., Any]

# A collection takes up to a tenth of a second, so it follows only trials that dwarf it.
_COLLECT_AFTER_SECONDS = 2.0
_NESTED_RUN = "call start_run with nested=True"  # MLflow's own cure, as the trial's run is active
_TRIAL_MEMBERS = (
    "A trial has number, params, seed, directory, log(name=value), check_limits() and "
    "report(value, epoch), which raises TrialStopped by itself."
)


def trial_argument(train: Train) -> str | None:
    """How `train` takes the trial: by "position", by "keyword", or not at all."""
    if not callable(train):
        raise TypeError(f"train must be a function, got {train!r:.200}; call tune(train, space)")
    try:
        signature = inspect.signature(train)
    except ValueError:  # built-in functions may have none
        return None

    def accepts(*args: None, **kwargs: None) -> bool:
        try:
            signature.bind(*args, **kwargs)
        except TypeError:
            return False
        return True

    if "trial" in signature.parameters and accepts(None, trial=None):
        return "keyword"
    # An optional second argument with another name is the user's own.
    if accepts(None):
        return None
    if accepts(None, None):
        return "position"
    raise TypeError(f"train{signature} must take (params) or (params, trial)")


def run_trial(
    train: Train, ticket: Ticket, on_report: OnReport, on_log: OnLog | None = None
) -> Ending:
    style = trial_argument(train)
    with active_trial_run(ticket.mlflow_run):
        trial = Trial(ticket, on_report, on_log)
        args = (trial.params, trial) if style == "position" else (trial.params,)
        try:
            value = train(*args, **({"trial": trial} if style == "keyword" else {}))
            ending = trial._end(value)
            if value is None and ending.misuse and may_choose_none(train):
                ending = replace(ending, misuse=False)  # its way to fail a configuration
        except TrialStopped:
            ending = trial._end(stopped=True)
        except Exception as error:
            ending = trial._end(error=traceback.format_exc())
            if ending.error and _NESTED_RUN in ending.error:
                ending = replace(ending, misuse=True)
            elif ending.error and _called_wrongly(trial, error):
                ending = replace(ending, error=ending.error + _TRIAL_MEMBERS, misuse=True)
    if ending.duration > _COLLECT_AFTER_SECONDS:
        gc.collect()  # models sit in reference cycles, and hold GPU memory until collected
    return ending


def _called_wrongly(trial: Trial, error: BaseException | None) -> bool:
    """Whether Python itself refused a use of the trial, such as another tuner's `should_prune`."""
    while error is not None:
        if isinstance(error, AttributeError) and error.obj is trial:
            return True
        if isinstance(error, TypeError) and str(error).startswith(("Trial.", "'Trial' object")):
            return True
        error = error.__context__
    return False
