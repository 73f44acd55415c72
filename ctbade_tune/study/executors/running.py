"""Calling the user's training function for one ticket, in whichever process this is."""

from __future__ import annotations

import gc
import re
import signal
import traceback
from dataclasses import replace

from ctbade_tune.errors import TrialFailed, TrialStopped
from ctbade_tune.study.tracking.capture import active_trial_run
from ctbade_tune.study.trainer.adapter import trial_argument
from ctbade_tune.study.trainer.protocol import Train
from ctbade_tune.study.trial import OnLog, OnReport, Trial, TrialOutcome, TrialRequest

# A collection takes up to a tenth of a second, so it follows only trials that dwarf it.
_COLLECT_AFTER_SECONDS = 2.0
_LACK_OF_MEMORY = re.compile(r"(?i)memory|alloc|\boom\b|ResourceExhausted")
_NESTED_RUN = "call start_run with nested=True"  # MLflow's own cure, as the trial's run is active
_TRIAL_MEMBERS = (
    "A trial has number, params, seed, directory, log(name=value), check_limits() and "
    "report(value, epoch), which raises TrialStopped by itself."
)


def run_trial(
    train: Train, ticket: TrialRequest, on_report: OnReport, on_log: OnLog | None = None
) -> TrialOutcome:
    style = trial_argument(train)
    with active_trial_run(ticket.mlflow_run):
        trial = Trial(ticket, on_report, on_log)
        args = (trial.params, trial) if style == "position" else (trial.params,)
        try:
            value = train(*args, **({"trial": trial} if style == "keyword" else {}))
            ending = trial._end(value)
            if value is None:  # it may be the function's way to fail a configuration
                ending = replace(ending, misuse=False)
        except TrialStopped:
            ending = trial._end(stopped=True)
        except TrialFailed as failure:
            ending = trial._end(error=str(failure))
            ending = replace(ending, misuse=failure.misuse and ending.state == "failed")
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and _follows_a_signal(error):
                raise
            ending = trial._end(error=traceback.format_exc())
            if ending.error and _NESTED_RUN in ending.error:
                ending = replace(ending, misuse=True)
            elif ending.error and _called_wrongly(trial, error):
                ending = replace(ending, error=ending.error + _TRIAL_MEMBERS, misuse=True)
    if ending.duration > _COLLECT_AFTER_SECONDS or _LACK_OF_MEMORY.search(ending.error or ""):
        gc.collect()  # models sit in reference cycles, and hold GPU memory until collected
    return ending


def _follows_a_signal(leaving: SystemExit) -> bool:
    """Whether the whole job is asked to end. A plain `sys.exit` only fails its trial.

    Lightning exits by a class of its own after SIGTERM, and plainly after Ctrl-C.
    """
    if type(leaving) is not SystemExit or isinstance(leaving.__context__, KeyboardInterrupt):
        return True
    handlers = (signal.getsignal(number) for number in signal.valid_signals())
    codes = {getattr(getattr(each, "func", each), "__code__", None) for each in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(leaving.__traceback__))


def _called_wrongly(trial: Trial, error: BaseException | None) -> bool:
    """Whether Python itself refused a use of the trial, such as another tuner's `should_prune`."""
    while error is not None:
        if isinstance(error, AttributeError) and error.obj is trial:
            return True
        if isinstance(error, TypeError) and str(error).startswith(("Trial.", "'Trial' object")):
            return True
        error = error.__context__
    return False
