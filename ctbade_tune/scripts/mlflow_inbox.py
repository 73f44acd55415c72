"""The inbox stands in for an MLflow server, on loopback, for one trial's script.

Whatever experiment the script sets and whatever run it starts, it gets the trial's run. What it
logs goes to the trial's outbox, so it never waits for the real store, and its scores arrive at
once.
"""

from __future__ import annotations

import json
import math
import secrets
import socket
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ctbade_tune.study.storage import spool
from ctbade_tune.study.tracking.outbox import ARTIFACTS, LOGGED, Point, milliseconds

Json = dict[str, Any]
_EXPERIMENT = {"experiment_id": "0", "name": "ctbade_tune", "lifecycle_stage": "active"}
# These calls are accepted and ignored.
_IGNORED_CALLS = (
    "log-inputs",
    "outputs",
    "log-model",
    "delete-tag",
    "set-experiment-tag",
    "search",
)


class MlflowInbox:
    """This server answers a script's MLflow calls, and passes its metrics to `on_metrics`."""

    def __init__(
        self, run_id: str, outbox: Path, on_metrics: Callable[[dict[str, float]], None]
    ) -> None:
        self._outbox, self._on_metrics = outbox, on_metrics
        self.socket = socket.create_server(("127.0.0.1", 0))
        self._secret = secrets.token_hex(16)  # other users of the machine can reach the port
        self.uri = f"http://127.0.0.1:{self.socket.getsockname()[1]}/{self._secret}"
        self._info = {"run_id": run_id, "run_uuid": run_id, "experiment_id": "0"}
        self._info |= {"status": "RUNNING", "lifecycle_stage": "active", "run_name": "trial"}
        self._info["artifact_uri"] = (outbox / ARTIFACTS).as_uri()
        self._models: dict[str, Json] = {}
        self._queued_metrics: list[dict[str, float]] = []

    def serve_one(self) -> None:
        """Answer one connection, and then pass on the metrics that it logged."""
        connection, address = self.socket.accept()
        with connection:
            _Handler(connection, address, self)  # type: ignore[arg-type]
        while self._queued_metrics:  # after the reply, since this may stop the trial
            self._on_metrics(self._queued_metrics.pop(0))

    def answer(self, path: str, body: Json) -> Json | None:
        """Return the reply to a REST call, or None if it is unsupported or lacks the secret."""
        secret, _, rest = path.lstrip("/").partition("/")
        if not secrets.compare_digest(secret.encode(), self._secret.encode()):
            return None
        match rest.split("/")[3:]:
            case ["runs", "create" | "get" | "update"]:
                return {"run": {"info": self._info, "data": {}}, "run_info": self._info}
            case ["experiments", "get" | "get-by-name" | "create"]:
                return {"experiment": _EXPERIMENT, "experiment_id": "0"}
            case ["runs", "log-batch"]:
                return self._log(*(body.get(kind, []) for kind in ("metrics", "params", "tags")))
            case ["runs", "log-metric" | "log-parameter" | "set-tag" as call]:
                return self._log(
                    *([body] if kind in call else [] for kind in ("metric", "parameter", "tag"))
                )
            case ["logged-models"]:
                return self._new_model(str(body.get("name") or "model"))
            case ["logged-models", model, *_] if model in self._models:
                return self._models[model]
            case [*_, call] if call in _IGNORED_CALLS:
                return {}
        return None

    def _log(self, metrics: list[Json], params: list[Json], tags: list[Json]) -> Json:
        now = milliseconds(time.time())
        points = [
            Point(
                m["key"],
                float(m.get("value", 0)),
                int(m.get("timestamp", now)),
                int(m.get("step", 0)),
            )
            for m in metrics
        ]
        named = [{pair["key"]: pair.get("value", "") for pair in pairs} for pairs in (params, tags)]
        spool.post(self._outbox / LOGGED, {"metrics": points, "params": named[0], "tags": named[1]})
        for step in dict.fromkeys(point.step for point in points):
            self._queued_metrics.append({p.key: p.value for p in points if p.step == step})
        return {}

    def _new_model(self, name: str) -> Json:
        """Return the reply for a new logged model, whose files become artifacts of the run."""
        identity = f"m-{uuid.uuid4().hex}"
        folder = self._outbox / ARTIFACTS / (name if name.isidentifier() else identity)
        info = {"model_id": identity, "name": name, "experiment_id": "0"}
        info |= {"artifact_uri": folder.as_uri(), "status": "LOGGED_MODEL_READY"}
        return self._models.setdefault(identity, {"model": {"info": info, "data": {}}})


def epoch_among(metrics: dict[str, float]) -> int | None:
    """Return the metric called "epoch", rounded up, or None. MLflow's step may count batches."""
    epoch = metrics.get("epoch", math.nan)
    return math.ceil(epoch) if 0 <= epoch < math.inf else None


class _Handler(BaseHTTPRequestHandler):
    timeout = 5

    def _respond(self) -> None:
        inbox: MlflowInbox = self.server  # type: ignore[assignment]
        path = urlsplit(self.path).path
        try:
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            answer = inbox.answer(path, body)
        except (ValueError, KeyError, TypeError, AttributeError):
            answer = None
        refusal = {
            "error_code": "ENDPOINT_NOT_FOUND",
            "message": "under ctbade-tune a script only logs to its trial's run; for other calls, "
            "give an MlflowClient your store's URI",
        }
        content = json.dumps(refusal if answer is None else answer).encode()
        self.send_response(404 if answer is None else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PATCH = do_DELETE = _respond

    def handle(self) -> None:
        with suppress(OSError):  # the script has gone
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        pass
