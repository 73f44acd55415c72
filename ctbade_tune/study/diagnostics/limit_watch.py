"""This module warns about limits that would silently spoil a study.

Examples are a limit on a metric that is never logged, and limits that change on a resume.
"""

from __future__ import annotations

import logging
from difflib import get_close_matches
from pathlib import Path

from ctbade_tune.core.limits import Limits, beyond, describe_limits, describe_misses
from ctbade_tune.core.records import TrialRecord, trial_folder
from ctbade_tune.study.storage.state import StudyState

_TRAININGS_WITHOUT = 3  # a function may log a metric for some configurations only
_ENDED_IN_A_ROW = 8

_log = logging.getLogger("ctbade_tune")


class LimitWatch:
    """This class checks each finished trial of one call against the limits.

    Once `refusal` holds a message, `tune` ends with that error.
    """

    def __init__(self, state: StudyState) -> None:
        self._state = state
        self._logged = {name for record in state.finished.values() for name in record.metrics}
        self._trainings = self._ended = 0
        self._warned: set[str] = set()
        self.refusal = ""

    def on_finish(self, record: TrialRecord) -> None:
        limits = self._state.goal.limits
        self._logged |= record.metrics.keys()
        self._ended = self._ended + 1 if record.number in self._state.ended_by_limits else 0
        if self._ended == _ENDED_IN_A_ROW:
            self._warn(
                "",
                f"{self._ended} trials in a row have ended at a limit, the last with "
                f"{describe_misses(limits, record.metrics)}. Loosen the limit or change the space; "
                "if training can still change that metric, log it after trial.report.",
            )
        if record.state != "complete":
            return
        self._trainings += 1
        self.refusal = ""
        for name in [name for name in limits if name not in record.metrics]:
            close = get_close_matches(name, record.metrics.keys() - limits.keys(), n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            message = (
                f"limits= names {name!r}, which trial {record.number} did not log{hint}, so it "
                f"cannot be the best. Call trial.log({{{name!r}: value}}), or correct limits="
            )
            if name not in self._logged and (close or self._trainings >= _TRAININGS_WITHOUT):
                self.refusal = (
                    f"{message}; a resume keeps them unless given others, or limits={{}}."
                )
            self._warn(name, message)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            _log.warning(message)


def trials_freed_by_limits(state: StudyState) -> list[int]:
    """Return the numbers of the trials that earlier limits ended, but the current would not."""
    return [
        number
        for number, (_, names) in state.ended_by_limits.items()
        if not set(names) & set(beyond(state.goal.limits, state.finished[number].metrics))
    ]


def warn_of_changed_limits(old: Limits, state: StudyState, run_dir: Path) -> None:
    was, now = (describe_limits(limits) or "none" for limits in (old, state.goal.limits))
    message = f"the limits were {was}, and are now {now}; the stored trials are judged anew."
    complete = [trial for trial in state.finished.values() if trial.state == "complete"]
    if lacking := sum(not trial.metrics.keys() >= state.goal.limits.keys() for trial in complete):
        message += (
            f" {lacking} of them have not logged all of that and cannot be the best; a new run_dir "
            "with learn_from= naming this one starts from what they found."
        )
    bare = [
        trial.number for trial in state.front if not trial_folder(run_dir, trial.number).exists()
    ]
    if bare and (run_dir / "trials").exists():
        message += f" Trials {bare} now lead, but keep_best has not kept their files."
    _log.warning(message)
