"""`drop` and `enqueue` change a study from outside, whether it is running or not."""

from __future__ import annotations

import logging
import operator
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import plain
from ctbade_tune.core.records import trial_folder
from ctbade_tune.errors import StudyError
from ctbade_tune.study.options.initial import fill_in
from ctbade_tune.study.storage.journal import FORMAT
from ctbade_tune.study.storage.leases import live_owners
from ctbade_tune.study.storage.ledger import Ledger
from ctbade_tune.study.storage.locks import DRIVER_LOCK, is_held
from ctbade_tune.study.storage.state import StudyState, open_existing
from ctbade_tune.study.tracking.destination import quoted

_SECONDS_TO_SYNC = 60

_log = logging.getLogger("ctbade_tune")


def drop(run_dir: str | os.PathLike[str], numbers: int | Iterable[int]) -> None:
    """Give these trials the state "dropped", as when a bug has spoilt their scores.

    They keep their numbers and their files, and count for neither the best trial, the search nor
    the budget, so a resume trains others in their place. A running one trains on, and its result is
    left out. Dropping a trial again changes nothing.

    Raises:
        ValueError: a number is not that of a trial. Then none is dropped.
    """
    wanted = _whole_numbers(numbers)
    with _editing(run_dir) as (ledger, folder):
        state = ledger.state
        trials = {n for n, start in state.unfinished.items() if start.confirms is None}
        trials |= {*state.finished, *state.dropped}
        if unknown := [number for number in wanted if number not in trials]:
            span = (
                f"they run from {min(trials)} to {max(trials)}" if trials else "there is none yet"
            )
            raise ValueError(
                f"{folder} has no trial {unknown[0]}; {span}, as ctbade-tune show lists them. "
                "Nothing was dropped."
            )
        if new := [number for number in wanted if number not in state.dropped]:
            had_files = state.best and trial_folder(folder, state.best.number).exists()
            ledger.make_writable()
            ledger.append("discard", flush=True, numbers=new)
            if had_files and state.best and not trial_folder(folder, state.best.number).exists():
                _log.warning(
                    "trial %d is now the best, but keep_best has not kept its files; to train it "
                    "again, enqueue its parameters",
                    state.best.number,
                )


def enqueue(run_dir: str | os.PathLike[str], params: Mapping[str, Any]) -> None:
    """Have the study try these parameters next. The search fills in those that are left out.

    The trial counts toward the budget, and is never stopped early. A configuration that has been
    tried is trained again, on another seed.

    Raises:
        ValueError: a name or a value is not of the study's space. Then nothing is enqueued.
    """
    if not isinstance(params, Mapping) or not params:
        raise ValueError(f"params={params!r:.200} must be a dict of values, such as {{'lr': 0.01}}")
    with _editing(run_dir) as (ledger, _):
        space, given = ledger.state.space, {name: plain(value) for name, value in params.items()}
        whole = fill_in(given, space, np.zeros(len(space)))[0]
        ledger.make_writable()
        ledger.append("enqueue", flush=True, params={name: whole[name] for name in given})


def _whole_numbers(numbers: Any) -> list[int]:
    listed = list(numbers) if isinstance(numbers, Iterable) else [numbers]
    try:
        if listed and not any(isinstance(number, bool) for number in listed):
            return list(dict.fromkeys(map(operator.index, listed)))
    except TypeError:
        pass
    raise ValueError(f"numbers={numbers!r:.200} must be the numbers of trials, such as [3, 7]")


@contextmanager
def _editing(run_dir: str | os.PathLike[str]) -> Iterator[tuple[Ledger, Path]]:
    """Yield the study's ledger, locked and up to date. Afterwards MLflow is told of the change."""
    folder = Path(run_dir).expanduser().absolute()
    ledger, header = Ledger(folder, durable=True), open_existing(folder)[0].header
    with ledger.locked():
        ledger.read_header(header)
        ledger.catch_up()
        is_running = is_held(folder / DRIVER_LOCK) or bool(live_owners(folder))
        if is_running and ledger.state.header["format"] < FORMAT:
            raise StudyError(f"an earlier release is running {folder}; stop that before the change")
        yield ledger, folder
    if not is_running:
        _sync(folder, ledger.state)


def _sync(folder: Path, state: StudyState) -> None:
    """Bring MLflow up to date, in another process, since that sets MLflow's variables."""
    if not state.tracking:
        return
    command = [sys.executable, "-m", "ctbade_tune", "sync", str(folder)]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        subprocess.run(command, env=env, capture_output=True, timeout=_SECONDS_TO_SYNC, check=True)
    except (OSError, subprocess.SubprocessError):
        _log.warning(
            "the change is recorded, but MLflow does not show it yet; run ctbade-tune sync %s",
            quoted(str(folder)),
        )
