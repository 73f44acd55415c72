"""Files and models on their way to MLflow. One that fails loses only itself."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from mlflow.entities import LoggedModelStatus
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from ctbade_tune.study.tracking.messages import Lost, Message, Working
from ctbade_tune.study.tracking.outbox import Batch
from ctbade_tune.study.tracking.runs import StudyRuns
from ctbade_tune.study.tracking.text import describe_failure

MODEL_FILE = "MLmodel"
REQUEST_TIMEOUT, _UPLOAD_SECONDS = "MLFLOW_HTTP_REQUEST_TIMEOUT", 110
_DIGEST_TAG = "ctbade.digest"
_SECONDS_OF_FAILURES = 20.0  # an artifact store that is away may take that long for each file


class Uploads:
    def __init__(self, runs: StudyRuns, announce: Callable[[Message], None]) -> None:
        self._runs, self._client, self._announce = runs, runs.client, announce

    def send(self, run_id: str, owner: str, path: Path, name: str = "") -> list[Path]:
        """Upload a file, or a folder as `name`. Gives the files that arrived."""
        files = (
            sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]
        )
        sent, lost, reason, wasted = [], [], "", 0.0
        for file in filter(Path.exists, files):
            there = Path(name, file.relative_to(path)) if path.is_dir() else Path(file.name)
            folder = there.parent.as_posix() if there.parent.parts else None
            began, failure = time.monotonic(), reason
            if wasted < _SECONDS_OF_FAILURES:
                failure = self._failure_of(run_id, file, folder)
            if failure:
                reason, wasted = failure, wasted + time.monotonic() - began
                lost.append(f"{there.as_posix()} of {owner}")
            else:
                sent.append(file)
        if lost:
            self._announce(Lost(lost, reason))
        return sent

    def remove(self, run_id: str, names: list[str]) -> None:
        """As far as the artifact store allows that."""
        for name in names:
            with suppress(Exception):
                root = self._client.get_run(run_id).info.artifact_uri
                get_artifact_repository(root, self._client.tracking_uri).delete_artifacts(name)

    def log_model(self, run_id: str, folder: Path, name: str) -> str | None:
        """Make the folder a logged model of the run, unless it is one already. Gives its id."""
        try:
            return self._logged_model(run_id, folder, name)
        except Exception as error:  # also from a server that is older than logged models
            self._runs.check_alive(run_id)
            self._announce(Lost([f"the logged model {name!r}"], describe_failure(error)))
            return None

    def _logged_model(self, run_id: str, folder: Path, name: str) -> str:
        client, digest = self._client, _digest(folder)
        models = []
        for model_id in self._runs.models_made_by(run_id):
            try:
                models.append(client.get_logged_model(model_id))
            except MlflowException:  # the user has deleted it
                self._runs.check_alive(run_id)
        model = next((each for each in models if each.tags.get(_DIGEST_TAG) == digest), None)
        if model is None:
            tags = {**self._runs.context_tags, _DIGEST_TAG: digest}
            model = client.create_logged_model(self._runs.experiment_id, name, run_id, tags)
            self._runs.log(run_id, name, Batch(models_made={model.model_id: 0}))
        if model.status != LoggedModelStatus.READY:
            self._announce(Working(uploading=True))
            with _patiently():
                client.log_model_artifacts(model.model_id, str(folder))
            client.finalize_logged_model(model.model_id, "READY")
        return str(model.model_id)

    def _failure_of(self, run_id: str, file: Path, folder: str | None) -> str:
        """Why the upload fails; "" if it does not. It raises where the tracking store is away."""
        for attempt in range(2):
            self._announce(Working(uploading=True))
            try:
                with _patiently() if attempt else nullcontext():  # now that the store has answered
                    self._client.log_artifact(run_id, str(file), folder)
            except Exception as error:
                failure = describe_failure(error)
                self._runs.check_alive(run_id)
            else:
                return ""
        return failure


@contextmanager
def _patiently() -> Iterator[None]:
    """A server may acknowledge a file only once it has passed it on. The process is our own."""
    usual = os.environ.get(REQUEST_TIMEOUT)
    if usual is not None:
        os.environ[REQUEST_TIMEOUT] = str(max(int(usual), _UPLOAD_SECONDS))
    try:
        yield
    finally:
        if usual is not None:
            os.environ[REQUEST_TIMEOUT] = usual


def _digest(folder: Path) -> str:
    """Without the MLmodel file, which has a new time and id whenever the same model is saved."""
    whole = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != MODEL_FILE:
            with path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()[:16]
