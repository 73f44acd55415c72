"""These functions serve the `sync` and `ui` commands.

They set MLflow's environment variables for the whole process.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from filelock import Timeout

from ctbade_tune.errors import StudyError
from ctbade_tune.study.storage.locks import driver_lock, mirror_lock
from ctbade_tune.study.storage.state import read_state
from ctbade_tune.study.tracking.destination import Destination, current_destination
from ctbade_tune.study.tracking.messages import Connected, Lost, Message
from ctbade_tune.study.tracking.service import limit_requests
from ctbade_tune.study.tracking.text import describe_failure


def store_of(run_dir: Path) -> tuple[str, Destination]:
    """Return the tracking URI and the destination to use for a study.

    The store is MLFLOW_TRACKING_URI if that is set, or else the study's own, or else MLflow's
    default.
    """
    tracking = read_state(run_dir).tracking
    stored = Destination(**tracking) if tracking else None
    if stored and "MLFLOW_TRACKING_URI" not in os.environ:
        return stored.uri, stored
    uri, current = current_destination(run_dir.name)
    if stored and stored.uri == current.uri:
        return uri, stored
    # This command did not start the study, so its source and git tags are left out.
    user = {name: value for name, value in current.tags.items() if name == "mlflow.user"}
    return uri, replace(current, tags=stored.tags if stored else user)


def experiment_of(run_dir: Path) -> str | None:
    """Return the id of the experiment that holds the study, or None if MLflow lacks it."""
    with _connected(run_dir):
        from ctbade_tune.study.tracking.runs import find_experiment

        return find_experiment(read_state(run_dir).header["id"])


def sync(run_dir: Path) -> tuple[str, list[Lost]]:
    """Bring MLflow up to date with the journal.

    Return the experiment's id, and the items that MLflow refused.
    """
    received: list[Message] = []
    with _connected(run_dir) as destination, driver_lock(run_dir), mirror_lock(run_dir):
        from ctbade_tune.study.tracking.mirror import Mirror

        Mirror(run_dir, received.append, destination).finish()
    [experiment_id] = [
        message.experiment_id for message in received if isinstance(message, Connected)
    ]
    return experiment_id, [message for message in received if isinstance(message, Lost)]


@contextmanager
def _connected(run_dir: Path) -> Iterator[Destination]:
    uri, destination = store_of(run_dir)
    os.environ["MLFLOW_TRACKING_URI"] = uri
    os.environ["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"  # it would show credentials
    limit_requests(30)
    try:
        yield destination
    except Timeout:
        raise StudyError(f"the study in {run_dir} is running, and syncs by itself") from None
    except Exception as error:
        raise StudyError(
            f"cannot use MLflow at {destination.uri} ({describe_failure(error)}); try again "
            "when it is up, or set MLFLOW_TRACKING_URI"
        ) from None
