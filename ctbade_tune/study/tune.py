"""`tune` checks its arguments, runs the study and returns the result."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ctbade_tune.core.checks import check_flag, check_function, check_whole
from ctbade_tune.core.direction import Directions
from ctbade_tune.core.limits import Limits
from ctbade_tune.core.parameters import Parameter
from ctbade_tune.core.records import trial_folder
from ctbade_tune.core.space import Feasible, Space
from ctbade_tune.results.result import Result
from ctbade_tune.search.base import Strategy
from ctbade_tune.study.diagnostics.ranks import refuse_a_search_on_every_rank
from ctbade_tune.study.engine.driver import Driver
from ctbade_tune.study.engine.interruption import closing_status, sigterm_as_exit
from ctbade_tune.study.engine.progress import Progress
from ctbade_tune.study.engine.schedule import Callback, Schedule, reopen_broken_trials
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.options.budget import Budget
from ctbade_tune.study.options.earlier.sources import listed_sources
from ctbade_tune.study.options.initial import Initial, fitting_prior, listed
from ctbade_tune.study.options.request import Request
from ctbade_tune.study.options.settings import Fingerprint
from ctbade_tune.study.trainer.adapter import as_trainer
from ctbade_tune.study.trainer.options import StudyOptions
from ctbade_tune.study.trainer.protocol import Train, Trainer


def tune(
    train: Train,
    space: Mapping[str, Parameter] | None = None,
    *,
    n_trials: int | None = None,
    total_epochs: int | None = None,
    timeout: float | None = None,
    direction: Directions | None = None,
    limits: Limits | None = None,
    max_epochs: int | None = None,
    strategy: str | Strategy = "screened",
    seed: int | None = None,
    initial: Initial | None = None,
    learn_from: Any = None,
    prior: Mapping[str, Any] | None = None,
    feasible: Feasible | None = None,
    callback: Callback | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    fingerprint: Fingerprint | None = None,
    keep_best: int | None = 3,
    retry_failed: bool = False,
    resume_trials: bool = False,
    n_workers: int | None = None,
    trial_timeout: float | None = None,
    client: Any = None,
    resources: Mapping[str, float] | None = None,
    reproducible: bool = False,
    tracking: bool = True,
    progress: bool = True,
    shared: bool = False,
    change_space: bool = False,
    confirm: int | None = None,
    patience: int | None = None,
) -> Result:
    """Search `space` for the parameters with which `train` scores best, and return the `Result`.

    Give at least one budget: `n_trials`, `total_epochs`, `timeout` or `patience`. Each counts over
    all resumes, and the first reached ends the study. The search trains no configuration twice.

    An exception, `sys.exit`, `None`, NaN or infinity fails that trial alone. When the run itself is
    broken, as when nothing succeeds or a disk is full, `tune` raises `StudyError`. Mend the cause
    and call it again: those trials run again, and have cost no budget.

    Args:
        train: `train(params)` or `train(params, trial)`, which returns one number. An object's
            attributes `space`, `direction`, `max_epochs`, `prior` and `fingerprint` are the
            defaults. Its method `prepare(space)` runs before the first trial. Its
            `conclude(result)` runs after the last, and returns `(files, metrics)` for the parent
            MLflow run, where `files` maps artifact names to paths in the run folder.
        space: a dict from each parameter's name to a `Float`, `Int` or `Choice`.
        n_trials: the number of trials, including stopped and failed ones.
        total_epochs: the number of epochs that all trials together may report. The last trial is
            stopped where they run out, and a trial that reports nothing is charged `max_epochs`.
        timeout: seconds after which no trial starts. If trainings differ thirtyfold in length,
            the search then prefers quick ones, and so depends on timing.
        direction: "minimize" (the default) or "maximize". Or a dict of two to four objectives,
            as in `{"auc": "maximize", "ms": "minimize"}`; then `train` returns a dict of them.
        limits: `{name: (least, most)}` for logged metrics or objectives, with None for an open
            end. The best trial, or the front, meets them. A resume keeps them unless given others.
        max_epochs: the length of a whole training. Giving it turns early stopping on.
        strategy: a name, or an object from `ctbade_tune.search`.
        seed: the study's random seed. By default one is drawn, and stored for resumes.
        initial: configurations to try first, which are never stopped early; or another study's
            `trials` to copy.
        learn_from: earlier studies that guide the search, though their scores may not hold: run
            folders, results, Optuna studies, or `History` tables. A resume keeps them.
        prior: where you expect good values, for any of the parameters. It is trained first and
            draws the early trials toward it.
        feasible: `feasible(params)` returns whether a configuration may be trained. Those that it
            rejects cost no budget.
        callback: a function that gets the result after each trial, once there is a best one. It
            ends the study by returning True.
        run_dir: where the study lives. The same folder again resumes it. Without one, files are
            temporary.
        fingerprint: text or a dict that names your data; a resume with another is refused.
        keep_best: how many of the best trials keep their `trial.directory`; None keeps all.
            A front is kept whole.
        retry_failed: whether a resume runs all failed trials again.
        resume_trials: whether an interrupted trial finds its `trial.directory` as it left it.
        n_workers: the number of worker processes. By default trials run in this process.
        trial_timeout: seconds after which a trial is killed and fails.
        client: a Dask client to run the trials on.
        resources: what each trial needs, such as `{"GPU": 2}`. Local workers know only GPUs.
        reproducible: whether to run the same trials whatever the timing, for a given `n_workers`.
        tracking: whether to log to MLflow.
        progress: whether to show the study's progress.
        shared: whether other processes may run this study in the same `run_dir` at once, as in a
            job array. The budget is the study's, and a dead process's trial is taken over.
        change_space: whether a resume may have other ranges, choices or parameters. The earlier
            trials stay, and still guide the search.
        confirm: the number of fresh seeds on which the three best configurations train after the
            search, beyond the budget. `result.confirmed` has their scores.
        patience: the number of trials without a better value after which the study ends.

    Examples:
        >>> from ctbade_tune import Float
        >>> train, space = lambda params: (params["x"] - 2) ** 2, {"x": Float(-5, 5)}
        >>> result = tune(train, space, n_trials=20, seed=0, tracking=False)
        >>> round(result.best_params["x"])
        2
    """
    initial = listed(initial)  # it may be a generator
    options = StudyOptions(
        run_dir=run_dir,
        space=space,
        direction=direction,
        limits=limits,
        max_epochs=max_epochs,
        total_epochs=total_epochs,
        initial=initial,
        prior=prior,
        n_workers=n_workers,
        client=client,
    )
    trainer, space = as_trainer(train).for_study(options)
    if space is None:
        raise TypeError("tune needs a space, such as {'lr': Float(1e-4, 1e-1, log=True)}")
    direction = _reconcile("direction", direction, trainer.direction)
    max_epochs = _reconcile("max_epochs", max_epochs, trainer.max_epochs)
    budget = Budget(n_trials, total_epochs, timeout, patience)
    budget.check(max_epochs)
    if reproducible and client is not None and n_workers is None:
        raise ValueError("reproducible=True with a client needs n_workers, the trials in flight")
    workers = Workers(n_workers, trial_timeout, client, resources)
    workers.check()
    check_function("callback", callback, "result")
    direction = "minimize" if direction is None else direction
    _check_sharing(shared, run_dir, reproducible)
    check_whole("confirm", confirm)
    if confirm and not isinstance(direction, str):
        raise ValueError("confirm= needs one objective; make the others limits=, or leave it out")
    if prior is None and trainer.prior is not None:
        prior = fitting_prior(trainer.prior, Space(space, feasible))
    request = Request(
        space=space,
        direction=direction,
        limits=limits,
        max_epochs=max_epochs,
        strategy=strategy,
        seed=seed,
        initial=initial,
        learn_from=listed_sources(learn_from),
        prior=prior,
        feasible=feasible,
        run_dir=run_dir,
        fingerprint=fingerprint,
        keep_best=keep_best,
        retry_failed=retry_failed,
        resume_trials=resume_trials,
        tracking=tracking,
        change_space=change_space,
    )
    refuse_a_search_on_every_rank(shared)
    by_the_clock = timeout is not None and not reproducible

    with sigterm_as_exit():
        if trainer.has_preparation:
            _with_fingerprint(request, trainer).precheck(shared)
            trainer.prepare(space)
        executor = workers.executor(trainer)
        driver = Driver(_with_fingerprint(request, trainer), trainer, by_the_clock, shared)
        with ExitStack() as cleanup:
            cleanup.push(lambda kind, error, trace: _close(driver, error))
            if driver.advisor:
                driver.advisor.total_epochs = total_epochs
            reopen_broken_trials(driver, budget)
            if client is None and budget.allows_another(driver.state, 0, driver.elapsed):
                driver.off_the_clock(trainer.compute_shared_inputs)
            with ExitStack() as working:
                display = Progress(driver, budget) if progress else None
                if display:
                    working.callback(lambda: display.close(trainer.summary_of(driver.result())))
                working.callback(executor.close)
                lag = int(n_workers or 1) if reproducible else None
                supervisor = trainer.supervisor
                Schedule(
                    driver, executor, budget, lag, callback, display, supervisor, confirm
                ).run()
            with driver.concluding() as is_due:
                if is_due:
                    _conclude(trainer, driver)
    return driver.result()


def _check_sharing(shared: bool, run_dir: object, reproducible: bool) -> None:
    check_flag("shared", shared)
    if shared and run_dir is None:
        raise ValueError("shared=True needs a run_dir, which all the processes can reach")
    if shared and reproducible:
        raise ValueError("shared=True depends on timing, so leave out reproducible=True")


def _with_fingerprint(request: Request, trainer: Trainer) -> Request:
    """Return the request with the trainer's current fingerprint, unless the caller gave one."""
    if request.fingerprint is not None:
        return request
    return replace(request, fingerprint=trainer.fingerprint)


def _reconcile(name: str, given: Any, own: Any) -> Any:
    """Return the caller's setting or else the trainer's, raising ValueError if they differ."""
    # With several objectives the order matters too, since the trainer reports its first one.
    reordered = isinstance(own, Mapping) and given == own and [*given][:1] != [*own][:1]
    if given is not None and own is not None and (given != own or reordered):
        raise ValueError(
            f"{name}={given!r} differs from the trainer's own {own!r}; leave it out here, and set "
            "it on the trainer"
        )
    return own if given is None else given


def _conclude(trainer: Trainer, driver: Driver) -> None:
    """Attach the study's final product: what the trainer makes, or the best trials' files."""
    state, folder = driver.state, driver.folder.path
    if state.front and (product := trainer.conclude(driver.result())):
        driver.attach(*product)
        return
    files = {}
    for trial in state.front:
        if (path := trial_folder(folder, trial.number)).exists():
            name = "best_trial" if state.best else f"pareto_trials/{path.name}"
            files[name] = path.relative_to(folder).as_posix()
    # After a change of limits, what an earlier call attached may no longer be the best.
    if files or (state.was_rejudged and state.attachment):
        driver.attach(files, {})


def _close(driver: Driver, error: BaseException | None) -> None:
    status = closing_status(error)
    if status == "interrupted":
        done = f"Interrupted after {len(driver.state.finished)} trials."
        if driver.folder.temporary:
            advice = "Give tune a run_dir to be able to resume."
        else:
            advice = f"They are safe in {driver.folder.path}; run the same call again to resume."
        print(done, advice, file=sys.stderr, flush=True)
    driver.close(status)
