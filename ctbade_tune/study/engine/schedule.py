"""The schedule keeps the workers busy until the study should end.

It ends when the budget is spent, the callback returns True or the run is broken.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ctbade_tune.errors import SpaceExhausted, StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.diagnostics.failures import broken_trials, explain
from ctbade_tune.study.engine.driver import Driver
from ctbade_tune.study.engine.progress import Progress
from ctbade_tune.study.executors.base import Executor
from ctbade_tune.study.options.budget import Budget
from ctbade_tune.study.trainer.protocol import Supervisor

Callback = Callable[[Result], object]


def reopen_broken_trials(driver: Driver, budget: Budget) -> None:
    """Queue the trials of a broken run again, where no earlier call has marked them.

    That happens if the call was killed before it could, or was made by an older release.
    """
    state = driver.state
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
    _in_flight: set[int] = field(default_factory=set)
    _exhausted: bool = False
    # While this is set, no trial starts, but running ones are awaited since one may yet succeed.
    _looks_broken: bool = False

    def run(self) -> None:
        driver = self.driver
        self._tell_supervisor()
        if driver.state.awaits_callback:
            self._call_back()
        while self._in_flight or self._wants_another():
            # Collect results first, so that each proposal is based on as many as possible.
            can_start = self._wants_another() and len(self._in_flight) < self.executor.slots()
            for outcome in self.executor.collect(wait=not can_start):
                self._in_flight.remove(outcome.number)
                record = driver.finish(outcome)
                if self.display:
                    self.display.show(record)
                self._looks_broken = bool(self._broken_trials(final=False))
                self._tell_supervisor()
                self._call_back()
            if can_start and self._wants_another():
                self._start_one()
        if numbers := self._broken_trials(final=True):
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

    def _wants_another(self) -> bool:
        driver = self.driver
        if self._exhausted or self._looks_broken or driver.halted or driver.limit_watch.refusal:
            return False
        if self.supervisor and not self.supervisor.allows_another():
            return False
        if self.lag and not driver.interrupted:
            # The next proposal waits for trials up to this.
            needed = driver.state.handed_out - self.lag
            if any(number <= needed for number in self._in_flight):
                return False
        return self.budget.allows_another(driver.state, len(self._in_flight), driver.elapsed)

    def _start_one(self) -> None:
        driver = self.driver
        epoch_limit = self.budget.epochs_left(driver.state, len(self._in_flight))
        try:
            request = driver.hand_out(self.lag)
        except SpaceExhausted:
            self._exhausted = True
            return
        run = driver.mirror.run_for(request.number) if driver.mirror else None
        self._in_flight.add(request.number)
        request = replace(request, epoch_limit=epoch_limit, mlflow_run=run)
        self.executor.submit(request, driver.note_epoch)
