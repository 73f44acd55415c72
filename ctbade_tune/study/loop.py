"""`tune`: keep the workers busy until the budget is spent."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ctbade_tune.errors import SpaceExhausted, StudyError
from ctbade_tune.parameters import Parameter
from ctbade_tune.records import Direction, TrialRecord, trial_folder
from ctbade_tune.result import Result
from ctbade_tune.search.base import Strategy
from ctbade_tune.study.budget import FAILURES_TO_GIVE_UP, Budget
from ctbade_tune.study.driver import Driver
from ctbade_tune.study.executors.base import Executor
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.initial import Initial, listed
from ctbade_tune.study.interruption import closing_status, sigterm_as_exit
from ctbade_tune.study.progress import Progress
from ctbade_tune.study.request import Request
from ctbade_tune.study.running import Train, trial_argument
from ctbade_tune.study.settings import Fingerprint


def tune(
    train: Train,
    space: Mapping[str, Parameter] | None = None,
    *,
    n_trials: int | None = None,
    total_epochs: int | None = None,
    timeout: float | None = None,
    direction: Direction | None = None,
    max_epochs: int | None = None,
    strategy: str | Strategy = "screened",
    seed: int | None = None,
    initial: Initial | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    fingerprint: Fingerprint | None = None,
    keep_best: int | None = 3,
    n_workers: int | None = None,
    trial_timeout: float | None = None,
    client: Any = None,
    resources: Mapping[str, float] | None = None,
    reproducible: bool = False,
    tracking: bool = True,
    progress: bool = True,
) -> Result:
    """Search `space` for the parameters under which `train` scores best.

    Args:
        train: `train(params)` or `train(params, trial)`, which returns one number. If it has the
            attributes `space`, `direction`, `max_epochs` or `fingerprint`, they are the defaults.
            docs/api.md describes its optional methods `prepare` and `conclude`.
        n_trials, total_epochs, timeout: budgets for the whole study, over all resumes. Give at
            least one; the first reached ends it. Trials under way at the timeout still finish.
        direction: "minimize" (the default) or "maximize".
        max_epochs: the length of a whole training. Giving it turns early stopping on.
        strategy: a name, or an object from `ctbade_tune.search`.
        initial: configurations to try first, or another study's `trials` to copy.
        run_dir: where the study lives. The same folder again resumes it.
        fingerprint: names the data; a resume with another fingerprint is refused.
        keep_best: how many of the best trials keep their `trial.directory`; None keeps all.
        n_workers: worker processes. By default trials run in this process.
        trial_timeout: seconds after which a trial is killed and fails.
        client, resources: a Dask client to run the trials on, and what each needs there.
        reproducible: the same trials whatever the timing, for a given `n_workers`.
        tracking, progress: MLflow, and the progress bar.

    >>> from ctbade_tune import Float
    >>> space = {"x": Float(-5, 5)}
    >>> result = tune(lambda p: (p["x"] - 2) ** 2, space, n_trials=20, seed=0, tracking=False)
    >>> round(result.best_params["x"])
    2
    """
    trial_argument(train)
    space = getattr(train, "space", None) if space is None else space
    if space is None:
        raise TypeError("tune needs a space, such as {'lr': Float(1e-4, 1e-1, log=True)}")
    direction = _agreed(train, "direction", direction)
    max_epochs = _agreed(train, "max_epochs", max_epochs)
    budget = Budget(n_trials, total_epochs, timeout)
    budget.check(max_epochs)
    if reproducible and client is not None and n_workers is None:
        raise ValueError("reproducible=True with a client needs n_workers, the trials in flight")
    workers = Workers(n_workers, trial_timeout, client, resources)
    workers.check()
    request = Request(
        space=space,
        direction="minimize" if direction is None else direction,
        max_epochs=max_epochs,
        strategy=strategy,
        seed=seed,
        initial=listed(initial),  # it is read twice, and may be a generator
        run_dir=run_dir,
        fingerprint=fingerprint,
        keep_best=keep_best,
    )

    with sigterm_as_exit():
        if hasattr(train, "prepare"):
            _fingerprinted(request, train).precheck()
            train.prepare(space)
        executor = workers.executor(train)
        driver = Driver(_fingerprinted(request, train), tracking)
        with ExitStack() as cleanup:
            cleanup.push(lambda kind, error, trace: _close(driver, error))
            with ExitStack() as working:
                display = Progress(driver, budget) if progress else None
                if display:
                    working.callback(display.close)
                working.callback(executor.close)
                lag = int(n_workers or 1) if reproducible else None
                _Loop(driver, executor, budget, lag, display).run()
            _conclude(train, driver)
    return driver.result()


def _fingerprinted(request: Request, train: Train) -> Request:
    """With the trainer's fingerprint as it is now, unless the caller gave one."""
    if request.fingerprint is not None:
        return request
    return replace(request, fingerprint=getattr(train, "fingerprint", None))


def _agreed(train: Train, name: str, given: Any) -> Any:
    own = getattr(train, name, None)
    if given is not None and own is not None and given != own:
        raise ValueError(
            f"{name}={given!r} differs from the trainer's own {own!r}; leave it out here, and set "
            "it on the trainer"
        )
    return own if given is None else given


class _Loop:
    def __init__(
        self,
        driver: Driver,
        executor: Executor,
        budget: Budget,
        lag: int | None,
        display: Progress | None,
    ) -> None:
        self._driver, self._executor, self._budget = driver, executor, budget
        self._lag, self._display = lag, display
        self._in_flight: set[int] = set()
        self._exhausted = False
        self._failures: list[TrialRecord] = []  # of this call, while the study has nothing else

    def run(self) -> None:
        driver = self._driver
        succeeded = any(each.state != "failed" for each in driver.ledger.finished.values())
        while self._in_flight or self._wants_another():
            # Results first, so that each proposal knows all that it can.
            can_start = self._wants_another() and len(self._in_flight) < self._executor.slots()
            for ending in self._executor.collect(wait=not can_start):
                self._in_flight.remove(ending.number)
                record = driver.finish(ending)
                if self._display:
                    self._display.show(record)
                succeeded = succeeded or record.state != "failed"
                self._failures = [] if succeeded else [*self._failures, record]
            if len(self._failures) >= FAILURES_TO_GIVE_UP:
                break
            if can_start and self._wants_another():
                self._start_one()
        if self._failures:
            first = self._failures[0]
            raise StudyError(
                f"the first {len(self._failures)} trials all failed. Trial {first.number}, "
                f"with {first.params}, ended so:\n{first.error}"
            )

    def _wants_another(self) -> bool:
        driver = self._driver
        if self._lag and not driver.interrupted:
            needed = driver.ledger.handed_out - self._lag  # the next proposal waits for these
            if any(number <= needed for number in self._in_flight):
                return False
        in_flight = len(self._in_flight)
        return not self._exhausted and self._budget.allows_another(
            driver.ledger, in_flight, driver.elapsed
        )

    def _start_one(self) -> None:
        driver = self._driver
        epoch_limit = self._budget.epochs_left(driver.ledger, len(self._in_flight))
        try:
            ticket = driver.hand_out(self._lag)
        except SpaceExhausted:
            self._exhausted = True
            return
        run = driver.mirror.run_for(ticket.number) if driver.mirror else None
        self._in_flight.add(ticket.number)
        ticket = replace(ticket, epoch_limit=epoch_limit, mlflow_run=run)
        self._executor.submit(ticket, driver.note_epoch)


def _conclude(train: Train, driver: Driver) -> None:
    """Attach the study's final product: what `train.conclude` makes, or the best trial's files."""
    best, folder = driver.ledger.best, driver.folder.path
    if best is None:
        return
    if hasattr(train, "conclude"):
        driver.attach(*train.conclude(driver.result()))
    elif (files := trial_folder(folder, best.number)).exists():
        driver.attach({"best_trial": files.relative_to(folder).as_posix()}, {})


def _close(driver: Driver, error: BaseException | None) -> None:
    status = closing_status(error)
    if status == "interrupted":
        done = f"Interrupted after {len(driver.ledger.finished)} trials."
        if driver.folder.temporary:
            advice = "Give tune a run_dir to be able to resume."
        else:
            advice = f"They are safe in {driver.folder.path}; run the same call again to resume."
        print(done, advice, file=sys.stderr, flush=True)
    driver.close(status)
