"""This module decides which MLflow store and experiment a study goes to, and links to them."""

from __future__ import annotations

import os
import shlex
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, urlencode

from ctbade_tune.study.tracking.text import without_credentials

STUDY_TAG = "ctbade.study"
ATTEMPT_TAG = "ctbade.attempt"  # tells the parent, the trials and their reruns apart
PARENT = "study"  # This is the parent's value of that tag.

_SQLITE = "sqlite:///"


@dataclass(frozen=True)
class Destination:
    """A destination says where a study is logged.

    The journal stores it, so it holds no credentials.
    """

    uri: str
    artifacts: str | None
    experiment: str
    experiment_id: str | None
    inside: str | None  # the caller's active run
    name: str
    tags: dict[str, str] = field(default_factory=dict)  # the user, source file and git commit


def tracking_uri() -> str:
    """Return MLflow's tracking URI, but a database in place of a default that MLflow refuses.

    An mlruns/ folder of MLflow 2 makes the file store the default, which later releases turned off.
    """
    import mlflow
    from mlflow import environment_variables

    uri, allowed = (
        mlflow.get_tracking_uri(),
        getattr(environment_variables, "MLFLOW_ALLOW_FILE_STORE", None),
    )
    is_refused = uri.startswith("file:") and allowed is not None and not allowed.get()
    return f"{_SQLITE}mlflow.db" if is_refused and not mlflow.is_tracking_uri_set() else uri


def current_destination(run_name: str) -> tuple[str, Destination]:
    """Return the current tracking URI with any credentials, and a destination without them."""
    import mlflow
    from mlflow.tracking import fluent

    uri, artifacts = tracking_uri(), None
    if (database := sqlite_file(uri)) is not None:
        # The database and the artifacts would otherwise move with the working directory.
        # MLflow 2 would take our folders in its own mlruns/ for broken experiments.
        folder = "mlartifacts" if any(database.parent.glob("mlruns/*/meta.yaml")) else "mlruns"
        uri, artifacts = _absolute(uri), (database.parent / folder).as_uri()
    caller = mlflow.active_run()
    chosen = getattr(fluent, "_active_experiment_id", None) or os.getenv("MLFLOW_EXPERIMENT_ID")
    # Databricks names an experiment by an absolute path in the workspace.
    usual = "/Shared/ctbade_tune" if _is_databricks(uri) else "ctbade_tune"
    return uri, Destination(
        without_credentials(uri),
        artifacts,
        os.getenv("MLFLOW_EXPERIMENT_NAME") or usual,
        caller.info.experiment_id if caller else chosen,
        caller.info.run_id if caller else None,
        run_name,
        _context_tags(),
    )


def _context_tags() -> dict[str, str]:
    """Return the tags that `mlflow.start_run` would set in this process."""
    try:
        from mlflow.tracking.context.registry import resolve_tags
    except ImportError:
        return {}
    return {name: without_credentials(str(value)) for name, value in resolve_tags().items()}


def sqlite_file(uri: str) -> Path | None:
    """Return the database file of an SQLite URI, or None for any other URI."""
    if not uri.startswith(_SQLITE):
        return None
    return Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0])).absolute()


def _absolute(uri: str) -> str:
    path = uri.removeprefix(_SQLITE)
    return uri if os.path.isabs(path) else f"{_SQLITE}{Path.cwd().as_posix()}/{path}"


def _is_databricks(uri: str) -> bool:
    return uri.partition("://")[0] == "databricks"


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def runs_page(server: str, experiment_id: str) -> str:
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


def trials_page(server: str, experiment_id: str, study_id: str, is_least_best: bool) -> str:
    """Return the address of one study's trials, best first.

    The parent is left out, since its parameters would fill the page that compares runs.
    """
    query = {
        "searchFilter": f"tags.`{STUDY_TAG}`='{study_id}' and tags.`{ATTEMPT_TAG}`!='{PARENT}'",
        "orderByKey": "metrics.`value`",
        "orderByAsc": str(is_least_best).lower(),
    }
    return f"{runs_page(server, experiment_id)}&{urlencode(query, quote_via=quote)}"


def run_page(server: str, experiment_id: str, run_id: str) -> str:
    return runs_page(server, experiment_id).replace("/runs?", f"/runs/{run_id}?")


def quoted(argument: str) -> str:
    """Return the argument quoted for a shell command that the user may paste."""
    return subprocess.list2cmdline([argument]) if os.name == "nt" else shlex.quote(argument)


def how_to_open(uri: str, experiment_id: str) -> str:
    if _is_databricks(uri):
        return f"MLflow: open /ml/experiments/{experiment_id} in your Databricks workspace"
    if is_server(uri):
        return f"MLflow: open {runs_page(uri, experiment_id)}"
    page = runs_page("http://127.0.0.1:5000", experiment_id)
    return f"MLflow: run  mlflow ui --backend-store-uri {quoted(uri)}\n  and open  {page}"
