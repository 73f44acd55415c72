"""This module tells bad configurations from a broken run, by the failures since a success.

A misuse of the API by code that has never worked ends a call at once. A streak of other failures
ends it when the earlier trials make that streak too unlikely. A streak does not count if one
parameter separates it from three or more successes, as too large a batch would.

The next call runs the failed trials again. If they fail as before, six new configurations are tried
before that call ends too.
"""

from __future__ import annotations

import math

import numpy as np

from ctbade_tune.core.limits import excess
from ctbade_tune.core.tracebacks import blames_device, blames_machine
from ctbade_tune.study.storage.state import Failure, StudyState

# Where a third of the space fails, about one study in 700 begins with this many failures.
FAILURES_TO_GIVE_UP = 6

# A run counts as broken if a streak has at least the first number of failures, and a chance below
# the second. The key is `final`: False while the run goes on and is checked after every trial, and
# True at its end. An error is known once a success has followed it. Such an error is survivable,
# and an exploring search meets it in bursts, so it needs a longer streak.
_NEW_ERRORS = {False: (5, 2e-3), True: (4, 2e-2)}
_KNOWN_ERRORS = {False: (15, 1e-5), True: (12, 1e-4)}
_LONGEST_NEW_STREAK = 20
_MACHINE_ERRORS = {False: 5, True: 2}  # new machine faults, which a configuration seldom causes
_FEWEST_OF_NEW_CODE = 3
_MOST_REPEATS = 24


def broken_trials(state: StudyState, code_has_worked: bool, final: bool) -> list[int]:
    """Return the numbers of the trials that a broken run failed, or [] if it is not broken.

    `final` means that no further trial is coming to settle the question.
    """
    failures, last_success = state.failures, state.last_success
    streak = {
        number: failure for number, failure in failures.items() if failure.began > last_success
    }
    if not streak or not _is_broken(state, streak, code_has_worked, final):
        return []
    # Include the trials that were running on other workers when the run broke.
    return sorted(number for number, failure in failures.items() if failure.ended >= last_success)


def _is_broken(
    state: StudyState, streak: dict[int, Failure], code_has_worked: bool, final: bool
) -> bool:
    if not code_has_worked and any(failure.misuse for failure in streak.values()):
        return True
    # Trials that fail again in the same way may be bad after all, so new ones get their chance.
    repeats = sum(failure.repeated for failure in streak.values())
    if not final and 0 < repeats < _MOST_REPEATS and len(streak) - repeats < FAILURES_TO_GIVE_UP:
        return False
    successes = len(state.finished) - len(state.failures) - len(state.ended_by_limits)
    if not successes and state.ended_by_limits:
        # Failures scattered among trials that a limit ended are not a streak. Count only those that
        # began after the last such trial, or that met the limits.
        latest = max(start.turn for start, _ in state.ended_by_limits.values())
        count = sum(
            failure.began > latest or not excess(state.goal.limits, state.finished[number].metrics)
            for number, failure in streak.items()
        )
        return count >= (_FEWEST_OF_NEW_CODE if final else FAILURES_TO_GIVE_UP)
    if not successes:
        return final or len(streak) >= FAILURES_TO_GIVE_UP

    survived = [
        failure.kind for failure in state.failures.values() if failure.ended < state.last_success
    ]
    known = set(survived)
    new = sum(failure.kind not in known for failure in streak.values())
    if not code_has_worked and new >= (_FEWEST_OF_NEW_CODE if final else FAILURES_TO_GIVE_UP):
        return True
    shortest, most = _NEW_ERRORS[final]
    unlikely = new >= shortest and _chance(new, successes, len(known)) < most
    of_machine = sum(
        failure.kind not in known and blames_machine(failure.kind) for failure in streak.values()
    )
    unlikely = unlikely or new >= _LONGEST_NEW_STREAK or of_machine >= _MACHINE_ERRORS[final]
    shortest, most = _KNOWN_ERRORS[final]
    # In a small grid, the search leaves the bad configurations for last.
    if len(streak) >= shortest and state.space.size > 10 * len(state.finished):
        unlikely = unlikely or _chance(len(streak), successes, len(survived)) < most
    return unlikely and not (successes >= 3 and _separated_by_one_parameter(state, list(streak)))


def _chance(streak: int, successes: int, failures: int) -> float:
    """Return the chance of `streak` failures in a row, by Laplace's rule of succession.

    `successes` and `failures` count the trials before the streak.
    """
    return math.prod(
        (failures + step + 1) / (successes + failures + step + 2) for step in range(streak)
    )


def _separated_by_one_parameter(state: StudyState, numbers: list[int]) -> bool:
    """Return whether one parameter separates these trials from every successful one.

    Too large a batch size would do that.
    """
    space, records = state.space, state.finished
    bad = np.array([space.nearest(records[number].params) for number in numbers])
    successes = records.keys() - state.failures.keys() - state.ended_by_limits.keys()
    good = np.array([space.nearest(records[number].params) for number in successes])
    beyond = (bad.min(axis=0) > good.max(axis=0)) | (bad.max(axis=0) < good.min(axis=0))
    choices = np.flatnonzero(space.unordered)
    return bool(beyond.any()) or any(
        not np.isin(bad[:, column], good[:, column]).any() for column in choices
    )


def explain(state: StudyState, numbers: list[int], persistent: bool) -> str:
    """Return the error message for a broken run.

    `persistent` says that there is a run folder to resume from.
    """
    misuses = [number for number in numbers if state.failures[number].misuse]
    shown = state.finished[(misuses or numbers)[0]]
    if misuses:
        finding = "a trial showed a mistake that every trial would repeat"
    elif len(numbers) == len(state.finished):
        finding = f"the first {len(numbers)} trials all failed"
    elif len(numbers) + len(state.ended_by_limits) == len(state.finished):
        finding = f"{len(numbers)} trials failed, and the limits ended all the others"
    else:
        finding = f"the last {len(numbers)} trials all failed, which chance does not explain"
    cure = "Mend the cause and run the same call again"
    if persistent:
        cure += ": these trials then run again, and have cost no budget."
    else:
        cure += "; with a run_dir, it would go on from here."
    if not misuses:
        cure += " If such configurations cannot work, rule them out with feasible=."
    if blames_device(str(shown.error)):
        cure += " A device can stay broken until its process ends; n_workers=1 replaces it then."
    return f"{finding}. {cure}\nTrial {shown.number}, with {shown.params}, ended so:\n{shown.error}"
