"""Calling the user's training function for one ticket, in whichever process this is."""

from __future__ import annotations

import gc
import inspect
import traceback
from collections.abc import Callable
from typing import Any

from ctbade_tune.errors import TrialStopped
from ctbade_tune.study.tracking.capture import active_trial_run
from ctbade_tune.study.trial import Ending, OnReport, Ticket, Trial

Train = Callable[..., Any]

# A collection takes up to a tenth of a second, so it follows only trials that dwarf it.
_COLLECT_AFTER_SECONDS = 2.0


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


def run_trial(train: Train, ticket: Ticket, on_report: OnReport) -> Ending:
    style = trial_argument(train)
    with active_trial_run(ticket.mlflow_run):
        trial = Trial(ticket, on_report)
        args = (trial.params, trial) if style == "position" else (trial.params,)
        try:
            ending = trial._end(train(*args, **({"trial": trial} if style == "keyword" else {})))
        except TrialStopped:
            ending = trial._end(stopped=True)
        except Exception:
            ending = trial._end(error=traceback.format_exc())
    if ending.duration > _COLLECT_AFTER_SECONDS:
        gc.collect()  # models sit in reference cycles, and hold GPU memory until collected
    return ending
