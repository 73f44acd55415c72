"""This is MLflow's server for `ctbade-tune ui`, with pages kept in the model-training view.

MLflow's links drop the view that a URL asks for, and fall back on the browser's stored choice,
which is GenAI at first. So this server's start page stores the view that our URL asks for.
"""

from __future__ import annotations

from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

NAME = "ctbade-tune"
_KEEP_VIEW = (
    "<script>if (location.hash.includes('workflowType=machine_learning')) "
    """localStorage.setItem('mlflow.workflowType_v1', '"machine_learning"')</script>"""
)


def is_registered() -> bool:
    """Return whether this server's entry point is installed.

    `mlflow server --app-name` needs that entry point, which installing this package creates.
    """
    return NAME in entry_points(group="mlflow.app").names


def create_app() -> Any:
    from flask import request
    from mlflow.server import app as pages
    from mlflow.server.fastapi_app import app

    def start_page() -> str | None:
        page = Path(pages.static_folder or "", "index.html")
        if request.path == "/" and page.exists():
            return page.read_text(encoding="utf-8").replace("<head>", f"<head>{_KEEP_VIEW}", 1)
        return None

    pages.before_request(start_page)
    return app
