"""Telling bad configurations from a broken run, by the failures since the last success.

A misuse of the API by code that has never worked ends a call at once. A streak of other failures
does, when the trials before make it too unlikely. It does not count if one parameter sets it apart
from three successes or more, as a batch too large would. The next call runs those trials again; if
they fail as before, six new configurations get their chance before it ends too.
"""

from __future__ import annotations

import math

import numpy as np

from ctbade_tune.core.limits import excess
from ctbade_tune.core.tracebacks import blames_device, blames_machine
from ctbade_tune.study.storage.state import Failure, StudyState

# Where a third of the space fails, a study begins with this many about once in 700 times.
FAILURES_TO_GIVE_UP = 6

# (the shortest streak, the most chance) at which a run counts as broken: while it goes on, when
# the question is put after every trial, and at its end. An error that some success has followed
# is known to be survivable, and a search that explores meets it in bursts.
_NEW_ERRORS = {False: (5, 2e-3), True: (4, 2e-2)}
_KNOWN_ERRORS = {False: (15, 1e-5), True: (12, 1e-4)}
_LONGEST_NEW_STREAK = 20
_MACHINE_ERRORS = {False: 5, True: 2}  # new ones, which a configuration seldom causes
_FEWEST_OF_NEW_CODE = 3
_MOST_REPEATS = 24


def broken_trials(state: StudyState, code_has_worked: bool, final: bool) -> list[int]:
    """The trials that a broken run has failed; none if it is not broken.

    With `final`, no further trial is coming to settle the matter.
    """
    failures, last_success = state.failures, state.last_success
    streak = {n: each for n, each in failures.items() if each.began > last_success}
    if not streak or not _is_broken(state, streak, code_has_worked, final):
        return []
    # Also those that were under way on other workers when it broke.
    return sorted(n for n, each in failures.items() if each.ended >= last_success)


def _is_broken(
    state: StudyState, streak: dict[int, Failure], code_has_worked: bool, final: bool
) -> bool:
    if not code_has_worked and any(each.misuse for each in streak.values()):
        return True
    # Trials that fail again in the same way may be bad after all, so new ones get their chance.
    repeats = sum(each.repeated for each in streak.values())
    if not final and 0 < repeats < _MOST_REPEATS and len(streak) - repeats < FAILURES_TO_GIVE_UP:
        return False
    successes = len(state.finished) - len(state.failures) - len(state.ended_by_limits)
    if not successes and state.ended_by_limits:
        # Failures strewn among trials that a limit ended are no streak, unless they got past it.
        latest = max(start.turn for start, _ in state.ended_by_limits.values())
        count = sum(
            each.began > latest or not excess(state.goal.limits, state.finished[number].metrics)
            for number, each in streak.items()
        )
        return count >= (_FEWEST_OF_NEW_CODE if final else FAILURES_TO_GIVE_UP)
    if not successes:
        return final or len(streak) >= FAILURES_TO_GIVE_UP

    survived = [each.kind for each in state.failures.values() if each.ended < state.last_success]
    known = set(survived)
    new = sum(each.kind not in known for each in streak.values())
    if not code_has_worked and new >= (_FEWEST_OF_NEW_CODE if final else FAILURES_TO_GIVE_UP):
        return True
    shortest, most = _NEW_ERRORS[final]
    unlikely = new >= shortest and _chance(new, successes, len(known)) < most
    of_machine = sum(
        each.kind not in known and blames_machine(each.kind) for each in streak.values()
    )
    unlikely = unlikely or new >= _LONGEST_NEW_STREAK or of_machine >= _MACHINE_ERRORS[final]
    shortest, most = _KNOWN_ERRORS[final]
    # In a small grid, the search leaves the bad configurations for last.
    if len(streak) >= shortest and state.space.size > 10 * len(state.finished):
        unlikely = unlikely or _chance(len(streak), successes, len(survived)) < most
    return unlikely and not (successes >= 3 and _set_apart(state, list(streak)))


def _chance(streak: int, successes: int, failures: int) -> float:
    """Of so many failures in a row after that record, by Laplace's rule of succession."""
    return math.prod((failures + n + 1) / (successes + failures + n + 2) for n in range(streak))


def _set_apart(state: StudyState, numbers: list[int]) -> bool:
    """Whether one parameter parts these trials from every success, as a batch too large would."""
    space, records = state.space, state.finished
    bad = np.array([space.encode(records[number].params) for number in numbers])
    successes = records.keys() - state.failures.keys() - state.ended_by_limits.keys()
    good = np.array([space.encode(records[number].params) for number in successes])
    beyond = (bad.min(axis=0) > good.max(axis=0)) | (bad.max(axis=0) < good.min(axis=0))
    choices = np.flatnonzero(space.unordered)
    return bool(beyond.any()) or any(not np.isin(bad[:, at], good[:, at]).any() for at in choices)


def explain(state: StudyState, numbers: list[int], lasting: bool) -> str:
    """The message for a broken run. `lasting` says that there is a run folder to resume."""
    misuses = [number for number in numbers if state.failures[number].misuse]
    shown = state.finished[(misuses or numbers)[0]]
    if misuses:
        finding = "the training function does not use ctbade_tune as it must"
    elif len(numbers) == len(state.finished):
        finding = f"the first {len(numbers)} trials all failed"
    elif len(numbers) + len(state.ended_by_limits) == len(state.finished):
        finding = f"{len(numbers)} trials failed, and the limits ended all the others"
    else:
        finding = f"the last {len(numbers)} trials all failed, which chance does not explain"
    cure = "Mend the cause and run the same call again"
    if lasting:
        cure += ": these trials then run again, and have cost no budget."
    else:
        cure += "; with a run_dir, it would go on from here."
    if not misuses:
        cure += " If such configurations cannot work, rule them out with feasible=."
    if blames_device(str(shown.error)):
        cure += " A device can stay broken until its process ends; n_workers=1 replaces it then."
    return f"{finding}. {cure}\nTrial {shown.number}, with {shown.params}, ended so:\n{shown.error}"
