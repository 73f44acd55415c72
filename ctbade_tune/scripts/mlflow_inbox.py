"""The inbox stands in for an MLflow server, on loopback, for one trial's script.

Whatever experiment the script sets and whatever run it starts, it gets the trial's run. What it
logs goes to the trial's outbox, so it never waits for the real store, and its scores arrive at
once. Only logged models need the real store, since their ids must be its own.
"""

from __future__ import annotations

import json
import secrets
import socket
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ctbade_tune.scripts.logged_models import LoggedModels
from ctbade_tune.study.storage import spool
from ctbade_tune.study.tracking.capture import RunTarget
from ctbade_tune.study.tracking.outbox import ARTIFACTS, LOGGED, Point, milliseconds
from ctbade_tune.study.tracking.text import without_credentials

Json = dict[str, Any]
_EXPERIMENT = {"experiment_id": "0", "name": "ctbade_tune", "lifecycle_stage": "active"}
# These calls are accepted and ignored.
_IGNORED_CALLS = "log-model", "set-experiment-tag", "search"
_DATASET_FIELDS = "name", "digest", "source_type", "source", "schema", "profile"


class MlflowInbox:
    """This server answers a script's MLflow calls, and passes each step's metrics to `on_record`.

    Without a `target`, what the script logs is discarded when the inbox closes.
    """

    def __init__(self, target: RunTarget | None, on_record: Callable[[Json], None]) -> None:
        self._scratch = None if target else tempfile.TemporaryDirectory()
        outbox = target.outbox if target else Path(getattr(self._scratch, "name", ""))
        run_id = target.run_id if target else uuid.uuid4().hex
        self._outbox, self._on_record = outbox, on_record
        self.socket = socket.create_server(("127.0.0.1", 0))
        self._secret = secrets.token_hex(16)  # other users of the machine can reach the port
        self.uri = f"http://127.0.0.1:{self.socket.getsockname()[1]}/{self._secret}"
        self._info = {"run_id": run_id, "run_uuid": run_id, "experiment_id": "0"}
        self._info |= {"status": "RUNNING", "lifecycle_stage": "active", "run_name": "trial"}
        self._info["artifact_uri"] = (outbox / ARTIFACTS).as_uri()
        self._models = LoggedModels(target, outbox / ARTIFACTS)
        self._outputs: list[Json] = []
        self._queued_metrics: list[Json] = []

    def close(self) -> None:
        self.socket.close()
        if self._scratch:
            self._scratch.cleanup()

    def serve_one(self) -> None:
        """Answer one connection, and then pass on the metrics that it logged."""
        connection, address = self.socket.accept()
        with connection:
            _Handler(connection, address, self)  # type: ignore[arg-type]
        while self._queued_metrics:  # after the reply, since this may stop the trial
            self._on_record(self._queued_metrics.pop(0))

    def answer(self, path: str, body: Json) -> Json | None:
        """Return the reply to a REST call, or None if it is unsupported or lacks the secret."""
        secret, _, rest = path.lstrip("/").partition("/")
        if not secrets.compare_digest(secret.encode(), self._secret.encode()):
            return None
        match rest.split("/")[3:]:
            case ["runs", "create" | "get" | "update"]:
                outputs = {"model_outputs": self._outputs}
                return {"run": {"info": self._info, "outputs": outputs}, "run_info": self._info}
            case ["experiments", "get" | "get-by-name" | "create"]:
                return {"experiment": _EXPERIMENT, "experiment_id": "0"}
            case ["runs", "log-batch"]:
                return self._log(*(body.get(kind, []) for kind in ("metrics", "params", "tags")))
            case ["runs", "log-metric" | "log-parameter" | "set-tag" as call]:
                return self._log(
                    *([body] if kind in call else [] for kind in ("metric", "parameter", "tag"))
                )
            case ["runs", "delete-tag"]:
                return self._post(tags={body["key"]: None})
            case ["runs", "log-inputs"]:
                used = self._models.real_among(body.get("models", []))
                return self._post(
                    datasets=[*map(_dataset, body.get("datasets", []))], models_used=[*used]
                )
            case ["runs", "outputs"]:
                self._outputs += body["models"]
                return self._post(models_made=self._models.real_among(body["models"]))
            case ["logged-models", *call]:
                return self._models.answer(call, body)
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
                next(iter(self._models.real_among([m])), None),
            )
            for m in metrics
        ]
        named = [{pair["key"]: pair.get("value", "") for pair in pairs} for pairs in (params, tags)]
        for step in dict.fromkeys(point.step for point in points):
            record = {point.key: point.value for point in points if point.step == step}
            self._queued_metrics.append({"step": step} | record)
        return self._post(metrics=points, params=named[0], tags=named[1])

    def _post(self, **batch: Any) -> Json:
        spool.post(self._outbox / LOGGED, batch)
        return {}


def _dataset(used: Json) -> tuple[Json, dict[str, str]]:
    """Return a data set from a REST call, in the form of a `Batch`."""
    fields = {name: used["dataset"].get(name) for name in _DATASET_FIELDS}
    return fields, {tag["key"]: tag.get("value", "") for tag in used.get("tags", [])}


class _Handler(BaseHTTPRequestHandler):
    timeout = 5

    def _respond(self) -> None:
        inbox: MlflowInbox = self.server  # type: ignore[assignment]
        path = urlsplit(self.path).path
        refusal = {
            "error_code": "ENDPOINT_NOT_FOUND",
            "message": "under ctbade-tune a script only logs to its trial's run; for other calls, "
            "give an MlflowClient your store's URI",
        }
        try:
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            answer = inbox.answer(path, body)
        except Exception as error:  # The script hears of it, as it would from a real server.
            answer, code = None, getattr(error, "error_code", "BAD_REQUEST")
            refusal = {"error_code": code, "message": without_credentials(repr(error))}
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
