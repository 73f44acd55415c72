"""The schedule keeps the workers busy until the study should end.

It ends when the budget is spent, the callback returns True or the run is broken.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ctbade_tune.errors import SpaceExhausted, StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.diagnostics.failures import broken_trials, explain
from ctbade_tune.study.engine.confirming import next_to_confirm
from ctbade_tune.study.engine.driver import Driver
from ctbade_tune.study.engine.progress import Progress
from ctbade_tune.study.executors.base import Executor
from ctbade_tune.study.options.budget import Budget
from ctbade_tune.study.trainer.protocol import Supervisor
from ctbade_tune.study.trial import TrialRequest

Callback = Callable[[Result], object]
_SECONDS_BETWEEN_LOOKS = 0.2


def reopen_broken_trials(driver: Driver, budget: Budget) -> None:
    """Queue the trials of a broken run again, where no earlier call has marked them.

    That happens if the call was killed before it could, or was made by an older release.
    """
    state = driver.state
    with driver.up_to_date():
        if driver.has_peers():  # They judge the run themselves.
            return
        # The user may have cut the call short to mend it. But a job that is pre-empted again and
        # again must get past its first failures.
        repeated = any(failure.repeated for failure in state.failures.values())
        spent = not budget.allows_another(state, 0, driver.elapsed)
        final = spent or (driver.may_be_mended and not repeated)
        driver.retry(broken_trials(state, driver.code_has_worked, final))


@dataclass
class Schedule:
    """A schedule is the loop of `tune`, which submits trials and collects their outcomes."""

    driver: Driver
    executor: Executor
    budget: Budget
    lag: int | None
    callback: Callback | None
    display: Progress | None
    supervisor: Supervisor | None = None
    confirm: int | None = None
    _in_flight: set[int] = field(default_factory=set)
    _exhausted_at: int | None = None  # the count of the study's changes when nothing was left
    # While this is set, no trial starts, but running ones are awaited since one may yet succeed.
    _looks_broken: bool = False

    def run(self) -> None:
        driver = self.driver
        self._tell_supervisor()
        if driver.state.awaits_callback:
            self._call_back()
        while True:
            # Collect results first, so that each proposal is based on as many as possible.
            self._collect(wait=False)
            with driver.up_to_date():
                has_work = self._wants_another() or self._wants_repeat()
                if not (has_work or self._in_flight or self._waits_for_peers()):
                    self._raise_if_broken()
                    return
            if has_work and len(self._in_flight) < self.executor.slots():
                with driver.up_to_date():
                    request = self._next_request()
                if request:
                    self._submit(request)
            elif has_work or self._in_flight:
                self._collect(wait=True)
            else:
                time.sleep(_SECONDS_BETWEEN_LOOKS)

    def _collect(self, wait: bool) -> None:
        for outcome in self.executor.collect(wait) if self._in_flight or wait else ():
            self._in_flight.remove(outcome.number)
            record = self.driver.finish(outcome)
            if record and self.display:
                self.display.show(record)
            if outcome.number in self.driver.state.finished and record:
                self._looks_broken = bool(self._broken_trials(final=False))
                self._tell_supervisor()
                self._call_back()

    def _raise_if_broken(self) -> None:
        driver = self.driver
        if numbers := self._broken_trials(final=not driver.running()):
            driver.mark_broken(numbers)
            raise StudyError(explain(driver.state, numbers, not driver.folder.temporary))
        if driver.limit_watch.refusal:
            raise StudyError(driver.limit_watch.refusal)

    def _broken_trials(self, final: bool) -> list[int]:
        return broken_trials(self.driver.state, self.driver.code_has_worked, final)

    def _tell_supervisor(self) -> None:
        if self.supervisor:
            self.supervisor.observe(self.driver.result())

    def _call_back(self) -> None:
        if self.callback and self.driver.state.front:
            answer = self.callback(self.driver.result())
            # Only a boolean True (Python's, NumPy's or torch's) ends the study, since a lambda
            # returns whatever its last call did.
            if answer is True or (str(getattr(answer, "dtype", "")).endswith("bool") and answer):
                self.driver.halted = True

    @property
    def _must_leave(self) -> bool:
        return bool(
            self._looks_broken or self.driver.limit_watch.refusal or self.driver.is_outdated
        )

    def _wants_another(self) -> bool:
        driver, state = self.driver, self.driver.state
        if self._must_leave or driver.halted:
            return False
        if self.supervisor and not self.supervisor.allows_another():
            return False
        if not driver.interrupted():
            if self._exhausted_at == len(state.changes):
                return False
            # The next proposal waits for the trials up to this one.
            if self.lag and any(
                number <= state.handed_out - self.lag for number in self._in_flight
            ):
                return False
        return self.budget.allows_another(state, len(driver.running()), driver.elapsed)

    def _wants_repeat(self) -> bool:
        """Return whether the search has ended, and a finalist has yet to begin on some seed."""
        driver, state = self.driver, self.driver.state
        if not (self.confirm and state.front) or self._must_leave or driver.running():
            return False
        is_due = not state.finalists or next_to_confirm(state, self.confirm) is not None
        return (is_due or bool(driver.interrupted(repeats=True))) and not self._broken_trials(True)

    def _waits_for_peers(self) -> bool:
        """Return whether this idle process should stay while others train."""
        driver = self.driver
        searching = driver.running()
        if self._must_leave or not (driver.lease and (searching or driver.running(repeats=True))):
            return False
        is_needed = (self.confirm and searching) or not driver.state.front
        return bool(is_needed or driver.lease.keeps_watch())

    def _next_request(self) -> TrialRequest | None:
        driver = self.driver
        if self._wants_another():
            epoch_limit = self.budget.epochs_left(driver.state, len(driver.running()))
            try:
                return replace(driver.hand_out(self.lag), epoch_limit=epoch_limit)
            except SpaceExhausted:
                self._exhausted_at = len(driver.state.changes)
        return driver.hand_out_repeat(self.confirm or 0) if self._wants_repeat() else None

    def _submit(self, request: TrialRequest) -> None:
        driver = self.driver
        if driver.lease:
            driver.lease.end_watch()
        run = driver.mirror.run_for(request.number) if driver.mirror else None
        self._in_flight.add(request.number)
        self.executor.submit(replace(request, mlflow_run=run), driver.note_epoch)
