"""`run_trial` calls the user's training function for one trial, in the current process."""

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

# Garbage collection takes up to a tenth of a second, so it follows only much longer trials.
_COLLECT_AFTER_SECONDS = 2.0
_LACK_OF_MEMORY = re.compile(r"(?i)memory|alloc|\boom\b|ResourceExhausted")
# MLflow gives this advice when the user's code starts a run while the trial's run is active.
_NESTED_RUN = "call start_run with nested=True"
_TRIAL_MEMBERS = (
    "A trial has number, params, seed, directory, log(name=value), check_limits() and "
    "report(value, epoch), which raises TrialStopped by itself."
)


def run_trial(
    train: Train, request: TrialRequest, on_report: OnReport, on_log: OnLog | None = None
) -> TrialOutcome:
    """Run one trial and return its outcome. An exception in `train` fails only the trial."""
    style = trial_argument(train)
    with active_trial_run(request.mlflow_run):
        trial = Trial(request, on_report, on_log)
        args = (trial.params, trial) if style == "position" else (trial.params,)
        try:
            value = train(*args, **({"trial": trial} if style == "keyword" else {}))
            outcome = trial._end(value)
            if value is None:  # returning None may be how the function rejects a configuration
                outcome = replace(outcome, misuse=False)
        except TrialStopped:
            outcome = trial._end(stopped=True)
        except TrialFailed as failure:
            outcome = trial._end(error=str(failure))
            outcome = replace(outcome, misuse=failure.misuse and outcome.state == "failed")
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and _follows_a_signal(error):
                raise
            outcome = trial._end(error=traceback.format_exc())
            if outcome.error and _NESTED_RUN in outcome.error:
                outcome = replace(outcome, misuse=True)
            elif outcome.error and _called_wrongly(trial, error):
                outcome = replace(outcome, error=outcome.error + _TRIAL_MEMBERS, misuse=True)
    if outcome.duration > _COLLECT_AFTER_SECONDS or _LACK_OF_MEMORY.search(outcome.error or ""):
        gc.collect()  # models sit in reference cycles, and hold GPU memory until collected
    return outcome


def _follows_a_signal(error: SystemExit) -> bool:
    """Return whether a signal caused this exit, in which case the whole job should end.

    A plain `sys.exit` only fails its trial. Lightning raises its own subclass of SystemExit after
    SIGTERM, and a plain one after Ctrl-C.
    """
    if type(error) is not SystemExit or isinstance(error.__context__, KeyboardInterrupt):
        return True
    handlers = (signal.getsignal(number) for number in signal.valid_signals())
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def _called_wrongly(trial: Trial, error: BaseException | None) -> bool:
    """Return whether the error came from a wrong attribute of, or call to, the trial.

    An example is a call of another tuner's `should_prune`.
    """
    while error is not None:
        if isinstance(error, AttributeError) and error.obj is trial:
            return True
        if isinstance(error, TypeError) and str(error).startswith(("Trial.", "'Trial' object")):
            return True
        error = error.__context__
    return False
