"""Making a trial's run the active one, so that the user's `mlflow.log_*` calls land in it.

Those calls would block for minutes, and then raise, whenever the server is away. So while a
trial runs, what is logged to its run goes to its outbox, and the mirror delivers it. MLflow has
no public way to do this, nor to activate a run without a request; this file alone reaches into
it, and puts everything back afterwards.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ctbade_tune.study.spool import post
from ctbade_tune.study.tracking.outbox import ARTIFACTS, LOGGED

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True)
class RunTarget:
    uri: str = field(repr=False)  # may hold credentials
    experiment_id: str
    run_id: str  # a stand-in, if the mirror could not create the run in time
    outbox: Path


_targets: dict[str, RunTarget] = {}
_patch = ExitStack()
_patch_lock = threading.Lock()


@contextmanager
def active_trial_run(target: RunTarget | None) -> Iterator[None]:
    with ExitStack() as undo:
        if target:
            try:
                _activate(target, undo)
            except (ImportError, AttributeError, TypeError) as error:
                _warn_once(f"what trials log will not reach their MLflow runs: {error!r}")
        yield


@cache
def _warn_once(message: str) -> None:
    _log.warning(message)


def _activate(target: RunTarget, undo: ExitStack) -> None:
    from mlflow.tracking import fluent
    from mlflow.tracking._tracking_service import utils

    stack, last = fluent._active_run_stack, fluent._last_active_run_id
    with _patch_lock:
        if not _targets:
            real_store: Callable[..., Any] = utils._get_store
            _replace(utils, "_get_store", lambda *a, **k: _Store(lambda: real_store(*a, **k)))
            _replace(utils, "_tracking_uri", target.uri)
            if target.experiment_id:
                _replace(fluent, "_active_experiment_id", target.experiment_id)
        _targets[target.run_id] = target
    undo.callback(_deactivate, target)
    undo.callback(utils._artifact_repos_cache.pop, target.run_id, None)
    undo.callback(last.set, last.get())
    undo.callback(stack.set, stack.get())
    stack.set([fluent.ActiveRun(_run_entity(target))])


def _replace(owner: Any, name: str, value: Any) -> None:
    _patch.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _deactivate(target: RunTarget) -> None:
    with _patch_lock:
        del _targets[target.run_id]
        if not _targets:
            _patch.close()


def _run_entity(target: RunTarget) -> Any:
    from mlflow.entities import Run, RunData, RunInfo, RunInputs, RunOutputs

    info = RunInfo(
        run_id=target.run_id,
        experiment_id=target.experiment_id,
        user_id="",
        status="RUNNING",
        start_time=int(time.time() * 1000),
        end_time=None,
        lifecycle_stage="active",
        artifact_uri=(target.outbox / ARTIFACTS).as_uri(),
    )
    return Run(info, RunData([], [], []), RunInputs([]), RunOutputs([]))


class _Store:
    """The real store, except for the common calls about a running trial's run."""

    def __init__(self, real: Callable[[], Any]) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        local = _LOCAL_CALLS.get(name.removesuffix("_async"))
        if local is None:
            return getattr(self._real(), name)

        def call(run_id: str, *args: Any, **kwargs: Any) -> Any:
            if run_id not in _targets:
                return getattr(self._real(), name)(run_id, *args, **kwargs)
            answer = local(_targets[run_id], *args, **kwargs)
            if not name.endswith("_async"):
                return answer
            from mlflow.utils.async_logging.run_operations import RunOperations

            return RunOperations([])

        return call


def _log_batch(
    target: RunTarget,
    metrics: Sequence[Any] = (),
    params: Sequence[Any] = (),
    tags: Sequence[Any] = (),
) -> None:
    entry = {
        "metrics": [[m.key, float(m.value), int(m.timestamp), int(m.step)] for m in metrics],
        "params": {param.key: param.value for param in params},
        "tags": {tag.key: tag.value for tag in tags},
    }
    post(target.outbox / LOGGED, entry)


_LOCAL_CALLS: dict[str, Callable[..., Any]] = {
    "get_run": _run_entity,
    "log_batch": _log_batch,
    "log_metric": lambda target, metric: _log_batch(target, metrics=[metric]),
    "log_param": lambda target, param: _log_batch(target, params=[param]),
    "set_tag": lambda target, tag: _log_batch(target, tags=[tag]),
    "update_run_info": lambda target, *_, **__: _run_entity(target).info,  # the mirror ends it
}
