"""Which store and experiment a study goes to, and how to open them."""

from __future__ import annotations

import os
import shlex
from pathlib import Path
from urllib.parse import unquote

from ctbade_tune.study.journal import Event
from ctbade_tune.study.tracking.text import without_credentials

_SQLITE = "sqlite:///"


def current_destination(run_name: str) -> tuple[str, Event]:
    """The tracking URI, and the facts for the journal, which hold no credentials."""
    import mlflow
    from mlflow.tracking import fluent

    uri, artifacts = mlflow.get_tracking_uri(), None
    if (database := sqlite_file(uri)) is not None:
        # Both would otherwise follow the working directory.
        uri, artifacts = _absolute(uri), (database.parent / "mlruns").as_uri()
    caller = mlflow.active_run()
    chosen = getattr(fluent, "_active_experiment_id", None) or os.getenv("MLFLOW_EXPERIMENT_ID")
    return uri, {
        "uri": without_credentials(uri),
        "artifacts": artifacts,
        "experiment": os.getenv("MLFLOW_EXPERIMENT_NAME") or "ctbade_tune",
        "experiment_id": caller.info.experiment_id if caller else chosen,
        "inside": caller.info.run_id if caller else None,
        "name": run_name,
    }


def sqlite_file(uri: str) -> Path | None:
    if not uri.startswith(_SQLITE):
        return None
    return Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0])).absolute()


def _absolute(uri: str) -> str:
    path = uri.removeprefix(_SQLITE)
    return uri if os.path.isabs(path) else f"{_SQLITE}{Path.cwd().as_posix()}/{path}"


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def runs_page(server: str, experiment_id: str) -> str:
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


def how_to_open(uri: str, experiment_id: str) -> str:
    if is_server(uri):
        return f"MLflow: open {runs_page(uri, experiment_id)}"
    page = runs_page("http://127.0.0.1:5000", experiment_id)
    return f"MLflow: run  mlflow ui --backend-store-uri {shlex.quote(uri)}\n  and open  {page}"
