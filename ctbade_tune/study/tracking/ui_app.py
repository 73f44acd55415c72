"""This is MLflow's server for `ctbade-tune ui`, with pages kept in the model-training view.

MLflow's links drop the view that a URL asks for, and fall back on the browser's stored choice,
which is GenAI at first. So this server's start page stores the view that our URL asks for.
"""

from __future__ import annotations

import os
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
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


def print_when_it_answers(port: int, text: str) -> None:
    """Print the text once the server, which is this process's parent, answers."""
    server = os.getppid()
    while os.getppid() == server:
        with suppress(OSError, HTTPException), closing(HTTPConnection("127.0.0.1", port)) as link:
            link.request("GET", "/health")
            if link.getresponse().status == 200:
                print(text, flush=True)
                return
        time.sleep(0.2)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        print_when_it_answers(int(sys.argv[1]), sys.argv[2])
