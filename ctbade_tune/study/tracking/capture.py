"""This module activates a trial's run, so that the user's `mlflow.log_*` calls land in it.

Those calls would block for minutes, and then raise, whenever the server is down. So while a trial
runs, what is logged to its run goes to its outbox, and the mirror delivers it. MLflow has no public
way to do this, nor to activate a run without a request. Only this file patches MLflow's internals,
and it restores them afterwards. If a later MLflow lacks those internals, trials log to the store
directly.
"""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

_FLUENT, _UTILS = "mlflow.tracking.fluent", "mlflow.tracking._tracking_service.utils"
# Each entry is a module, a private name in it, and the methods that we call on that object.
INTERNALS = [
    (_FLUENT, "_active_run_stack", ("get", "set")),
    (_FLUENT, "_last_active_run_id", ("get", "set")),
    (_FLUENT, "_active_experiment_id", ()),
    (_UTILS, "_get_store", ("__call__",)),
    (_UTILS, "_tracking_uri", ()),
    (_UTILS, "_artifact_repos_cache", ("__setitem__", "pop")),
]

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True)
class RunTarget:
    """A run target identifies a trial's MLflow run, and the outbox that buffers its logs."""

    uri: str = field(repr=False)  # may hold credentials
    experiment_id: str
    run_id: str
    outbox: Path
    exists: bool  # if False, the id is a placeholder: the mirror could not create the run in time


_runs: dict[str, Any] = {}  # the `LocalRun`s under way, by id
_patch = ExitStack()
_patch_lock = threading.Lock()


@contextmanager
def active_trial_run(target: RunTarget | None) -> Iterator[None]:
    with ExitStack() as undo:
        if target:
            try:
                _capture(target, undo)
            except (ImportError, AttributeError, TypeError) as error:
                undo.close()
                _warn_once(f"with this MLflow, trials log straight to the store: {error!r}")
                _log_directly(target, undo)
        yield


@cache
def _warn_once(message: str) -> None:
    _log.warning(message)


def _capture(target: RunTarget, undo: ExitStack) -> None:
    for module, name, methods in INTERNALS:
        internal = getattr(import_module(module), name)
        for method in methods:
            getattr(internal, method)
    from ctbade_tune.study.tracking.local_run import LocalRun, Store

    fluent, utils = import_module(_FLUENT), import_module(_UTILS)
    run = LocalRun(target.run_id, target.experiment_id, target.outbox)
    undo.callback(_release, target.run_id)
    with _patch_lock:
        if not _runs:
            real = utils._get_store
            _replace(utils, "_get_store", lambda *a, **k: Store(lambda: real(*a, **k), _runs))
            _replace(utils, "_tracking_uri", target.uri)
            if target.experiment_id:
                _replace(fluent, "_active_experiment_id", target.experiment_id)
        _runs[target.run_id] = run
    utils._artifact_repos_cache[target.run_id] = run.artifacts
    undo.callback(utils._artifact_repos_cache.pop, target.run_id, None)
    for state in (fluent._last_active_run_id, fluent._active_run_stack):
        undo.callback(state.set, state.get())
    fluent._active_run_stack.set([fluent.ActiveRun(run.get_run())])


def _replace(owner: Any, name: str, value: Any) -> None:
    _patch.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _release(run_id: str) -> None:
    with _patch_lock:
        _runs.pop(run_id, None)
        if not _runs:
            _patch.close()


def _log_directly(target: RunTarget, undo: ExitStack) -> None:
    """Activate the run through MLflow's public API, so that the trial logs to the store."""
    try:
        import mlflow

        if not target.exists:
            raise ConnectionError("MLflow is behind")
        if (before := mlflow.get_tracking_uri()) != target.uri:
            if "MLFLOW_TRACKING_URI" not in os.environ:
                undo.callback(os.environ.pop, "MLFLOW_TRACKING_URI", None)
            chosen: Any = before if mlflow.is_tracking_uri_set() else None
            undo.callback(mlflow.set_tracking_uri, chosen)
            mlflow.set_tracking_uri(target.uri)
        caller = mlflow.active_run()
        mlflow.start_run(target.run_id, nested=True)
    except Exception as error:
        _warn_once(f"what some trials log will not reach their MLflow runs: {error!r}")
        return

    @undo.callback
    def end_runs() -> None:
        with suppress(Exception):  # tracking never ends a trial
            while (run := mlflow.active_run()) and run is not caller:
                ours = run.info.run_id == target.run_id
                mlflow.end_run("RUNNING" if ours else "FINISHED")  # the mirror ends ours
