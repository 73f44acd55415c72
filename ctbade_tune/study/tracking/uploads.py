"""This module uploads files and models to MLflow. A failed upload does not affect the others."""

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
# Uploads are given up after this much time spent on failures, since an artifact store that is down
# may take this long for each file.
_SECONDS_OF_FAILURES = 20.0


class Uploads:
    def __init__(self, runs: StudyRuns, announce: Callable[[Message], None]) -> None:
        self._runs, self._client, self._announce = runs, runs.client, announce

    def send(self, run_id: str, owner: str, path: Path, name: str = "") -> list[Path]:
        """Upload a file, or a folder as `name`, and return the files that arrived."""
        files = (
            sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
        )
        sent, lost, reason, wasted = [], [], "", 0.0
        for file in filter(Path.exists, files):
            there = Path(name, file.relative_to(path)) if path.is_dir() else Path(file.name)
            folder = there.parent.as_posix() if there.parent.parts else None
            began, failure = time.monotonic(), reason
            if wasted < _SECONDS_OF_FAILURES:
                failure = self._try_upload(run_id, file, folder)
            if failure:
                reason, wasted = failure, wasted + time.monotonic() - began
                lost.append(f"{there.as_posix()} of {owner}")
            else:
                sent.append(file)
        if lost:
            self._announce(Lost(lost, reason))
        return sent

    def remove(self, run_id: str, names: list[str]) -> None:
        """Delete these artifacts of a run, as far as the artifact store allows."""
        for name in names:
            with suppress(Exception):
                root = self._client.get_run(run_id).info.artifact_uri
                get_artifact_repository(root, self._client.tracking_uri).delete_artifacts(name)

    def attach(self, run_id: str, path: Path, name: str, about: dict[str, str]) -> str | None:
        """Upload a study's file or folder. If it is a model, return its id as a logged model.

        MLflow finds `runs:/ID/name` among the logged models, so the weights are stored only there.
        """
        model_id = (
            self._log_model(run_id, path, name, about) if (path / MODEL_FILE).exists() else None
        )
        # A copy that an earlier release left among the run's artifacts would hide the new model.
        if not model_id or self._has_artifact(run_id, name):
            self.send(run_id, "the study", path, name)
        return model_id

    def _has_artifact(self, run_id: str, name: str) -> bool:
        with suppress(Exception):
            return any(found.path == name for found in self._client.list_artifacts(run_id))
        return False

    def _log_model(self, run_id: str, folder: Path, name: str, about: dict[str, str]) -> str | None:
        """Make the folder a logged model of the run, unless it is one already."""
        try:
            return self._logged_model(run_id, folder, name, about)
        except Exception as error:  # also from a server that is older than logged models
            self._runs.check_alive(run_id)
            self._announce(Lost([f"the logged model {name!r}"], describe_failure(error)))
            return None

    def _logged_model(self, run_id: str, folder: Path, name: str, about: dict[str, str]) -> str:
        client, digest = self._client, _digest(folder)
        models = []
        for model_id in self._runs.models_made_by(run_id):
            try:
                models.append(client.get_logged_model(model_id))
            except MlflowException:  # the user has deleted it
                self._runs.check_alive(run_id)
        model = next(
            (candidate for candidate in models if candidate.tags.get(_DIGEST_TAG) == digest), None
        )
        if model is None:
            tags = {**self._runs.context_tags, _DIGEST_TAG: digest}
            model = client.create_logged_model(self._runs.experiment_id, name, run_id, tags, about)
            self._runs.log(run_id, name, Batch(models_made={model.model_id: 0}))
        if model.status != LoggedModelStatus.READY:
            self._announce(Working(uploading=True))
            with _long_timeout():
                client.log_model_artifacts(model.model_id, str(folder))
            client.finalize_logged_model(model.model_id, "READY")
        return str(model.model_id)

    def _try_upload(self, run_id: str, file: Path, folder: str | None) -> str:
        """Upload a file, and return why that failed, or "" if it succeeded.

        Raise if the tracking store itself is down.
        """
        for attempt in range(2):
            self._announce(Working(uploading=True))
            try:
                # The second attempt may wait longer, now that the store is known to answer.
                with _long_timeout() if attempt else nullcontext():
                    self._client.log_artifact(run_id, str(file), folder)
            except Exception as error:
                failure = describe_failure(error)
                self._runs.check_alive(run_id)
            else:
                return ""
        return failure


@contextmanager
def _long_timeout() -> Iterator[None]:
    """Lengthen MLflow's request timeout for the block.

    A server may acknowledge a file only once it has passed it on. Changing the environment is safe,
    since this process is our own.
    """
    usual = os.environ.get(REQUEST_TIMEOUT)
    if usual is not None:
        os.environ[REQUEST_TIMEOUT] = str(max(int(usual), _UPLOAD_SECONDS))
    try:
        yield
    finally:
        if usual is not None:
            os.environ[REQUEST_TIMEOUT] = usual


def _digest(folder: Path) -> str:
    """Return a digest of a saved model's files.

    The MLmodel file is left out, since it gets a new time and id whenever the same model is saved.
    """
    whole = hashlib.sha256()
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != MODEL_FILE:
            with path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()[:16]
