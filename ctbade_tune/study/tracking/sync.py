"""These functions serve the `sync` and `ui` commands.

They set MLflow's environment variables for the whole process.
"""

from __future__ import annotations

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import Timeout

from ctbade_tune.errors import StudyError
from ctbade_tune.study.storage.leases import live_owners
from ctbade_tune.study.storage.ledger import Ledger
from ctbade_tune.study.storage.locks import driver_lock, mirror_lock
from ctbade_tune.study.storage.state import read_state
from ctbade_tune.study.tracking.destination import (
    STUDY_TAG,
    Destination,
    current_destination,
    sqlite_file,
)
from ctbade_tune.study.tracking.messages import Connected, Lost, Message
from ctbade_tune.study.tracking.service import limit_requests
from ctbade_tune.study.tracking.text import describe_failure

_SECONDS_TO_START = 45.0


class _IsRunningError(StudyError):
    pass


def store_of(run_dir: Path) -> tuple[str, Destination]:
    """Return the tracking URI and the destination to use for a study.

    The store is MLFLOW_TRACKING_URI if that is set, or else the study's own, or else MLflow's
    default. A database that has moved with the run folder is found again.
    """
    tracking = read_state(run_dir).tracking
    stored = Destination(**tracking) if tracking else None
    if stored and "MLFLOW_TRACKING_URI" not in os.environ:
        database = sqlite_file(stored.uri)
        if database and not database.exists() and (moved := _moved(database, run_dir)):
            stored = replace(stored, uri=f"sqlite:///{moved.as_posix()}")
        if not (database := sqlite_file(stored.uri)) or database.parent.exists():
            return stored.uri, stored
    uri, current = current_destination(run_dir.name)
    if stored and stored.uri == current.uri:
        return uri, stored
    # This command did not start the study, so its source and git tags are left out.
    user = {name: value for name, value in current.tags.items() if name == "mlflow.user"}
    return uri, replace(current, tags=stored.tags if stored else user)


def _moved(database: Path, run_dir: Path) -> Path | None:
    """Return the database of that name, here or above the run folder, that holds the study."""
    places = (folder / database.name for folder in (Path.cwd(), run_dir, *run_dir.parents))
    study_id = read_state(run_dir).header["id"]
    return next((place for place in places if _holds(place, study_id)), None)


def _holds(database: Path, study_id: str) -> bool:
    """Return whether an SQLite store has the study. MLflow's client would create or migrate it."""
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as store,
    ):
        rows = store.execute(
            "select 1 from tags where key = ? and value = ?", (STUDY_TAG, study_id)
        )
        return rows.fetchone() is not None
    return False


def parent_of(run_dir: Path) -> tuple[str, str]:
    """Return the ids of the study's experiment and parent run.

    If MLflow lacks them, they are written, or awaited from a study that has just started.
    """
    study_id, deadline = read_state(run_dir).header["id"], time.monotonic() + _SECONDS_TO_START
    while True:
        if not (database := sqlite_file(store_of(run_dir)[0])) or _holds(database, study_id):
            with _connected(run_dir):
                from ctbade_tune.study.tracking.runs import find_parent

                if found := find_parent(study_id):
                    return found.info.experiment_id, found.info.run_id
        try:
            sync(run_dir)
        except _IsRunningError:
            if time.monotonic() > deadline:
                raise StudyError(
                    f"the study in {run_dir} is running, and MLflow has none of it, as with "
                    "tracking=False. Use ctbade-tune show now, or this command once it has ended"
                ) from None
            time.sleep(0.5)


def sync(run_dir: Path) -> tuple[str, list[Lost]]:
    """Bring MLflow up to date with the journal.

    Return the experiment's id, and the items that MLflow refused.
    """
    received: list[Message] = []
    with _connected(run_dir) as destination, _while_stopped(run_dir), mirror_lock(run_dir):
        from ctbade_tune.study.tracking.mirror import Mirror

        Mirror(run_dir, received.append, destination).finish()
    [experiment_id] = [
        message.experiment_id for message in received if isinstance(message, Connected)
    ]
    return experiment_id, [message for message in received if isinstance(message, Lost)]


@contextmanager
def _while_stopped(run_dir: Path) -> Iterator[None]:
    """Keep drivers out for the block, or raise `Timeout` if the study is running."""
    with ExitStack() as held:
        with Ledger(run_dir, durable=True).locked():
            lock = held.enter_context(driver_lock(run_dir))
            if live_owners(run_dir):
                raise Timeout(lock.lock_file)
        yield


@contextmanager
def _connected(run_dir: Path) -> Iterator[Destination]:
    uri, destination = store_of(run_dir)
    os.environ["MLFLOW_TRACKING_URI"] = uri
    os.environ["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"  # it would show credentials
    limit_requests(30)
    try:
        yield destination
    except Timeout:
        raise _IsRunningError(f"the study in {run_dir} is running, and syncs by itself") from None
    except Exception as error:
        raise StudyError(
            f"cannot use MLflow at {destination.uri} ({describe_failure(error)}); try again "
            "when it is up, or set MLFLOW_TRACKING_URI"
        ) from None
