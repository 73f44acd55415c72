"""The calls to MLflow. Any of them may be repeated without leaving duplicates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from ctbade_tune.study.tracking.text import mlflow_key, mlflow_value

STUDY_TAG = "ctbade.study"
ATTEMPT_TAG = "ctbade.attempt"  # tells the parent, the trials and their reruns apart

Point = tuple[str, float, float, int]  # key, value, seconds since 1970, step


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


def _all_pages(search: Callable[..., Any]) -> Iterator[Any]:
    yield from (page := search())
    while page.token:
        yield from (page := search(page_token=page.token))


def _active_experiments(client: MlflowClient) -> list[str]:
    return [experiment.experiment_id for experiment in _all_pages(client.search_experiments)]


def _runs_of(study_id: str) -> str:
    return f"tags.`{STUDY_TAG}` = '{study_id}'"


def find_experiment(study_id: str) -> str | None:
    client = MlflowClient()
    ids = _active_experiments(client)
    for first in range(0, len(ids), 100):  # the most that some servers search at once
        for run in client.search_runs(ids[first : first + 100], _runs_of(study_id), max_results=1):
            return str(run.info.experiment_id)
    return None


class StudyRuns:
    """The runs of one study in one store."""

    def __init__(self, study_id: str, destination: Mapping[str, Any]) -> None:
        self._client, self._study_id = MlflowClient(), study_id
        # A resumed study stays in the experiment where it began.
        self.experiment_id = find_experiment(study_id) or self._usable_experiment(destination)

    def _usable_experiment(self, wanted: Mapping[str, Any]) -> str:
        if wanted["experiment_id"] and wanted["experiment_id"] in _active_experiments(self._client):
            return str(wanted["experiment_id"])
        name, attempt = wanted["experiment"], 1
        while (found := self._client.get_experiment_by_name(name)) is not None:
            if found.lifecycle_stage == "active":
                return str(found.experiment_id)
            # A deleted experiment keeps its name and refuses runs; it is not ours to restore.
            attempt += 1
            name = f"{wanted['experiment']}-{attempt}"
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self._client.create_experiment(name, wanted["artifacts"], tags)

    def existing(self) -> Iterator[Run]:
        """Oldest first."""
        ours, order = _runs_of(self._study_id), ["start_time"]
        return _all_pages(
            partial(self._client.search_runs, [self.experiment_id], ours, order_by=order)
        )

    def create(self, name: str, attempt: str, started: float, parent: str | None) -> str:
        tags = {STUDY_TAG: self._study_id, ATTEMPT_TAG: attempt}
        if parent:
            tags["mlflow.parentRunId"] = parent
        run = self._client.create_run(self.experiment_id, milliseconds(started), tags, name)
        return str(run.info.run_id)

    def log(
        self,
        run_id: str,
        points: Iterable[Point] = (),
        params: Mapping[str, object] | None = None,
        tags: Mapping[str, object] | None = None,
    ) -> None:
        """The store drops a point that it already has, so times must come from the journal."""
        self._client.log_batch(
            run_id,
            [Metric(mlflow_key(key), y, milliseconds(at), step) for key, y, at, step in points],
            [Param(mlflow_key(key), mlflow_value(value)) for key, value in (params or {}).items()],
            [RunTag(mlflow_key(key), mlflow_value(value)) for key, value in (tags or {}).items()],
            synchronous=True,
        )

    def upload(self, run_id: str, path: Path, name: str | None) -> None:
        if path.is_dir():
            self._client.log_artifacts(run_id, str(path), name)
        elif path.exists():
            self._client.log_artifact(run_id, str(path))

    def upload_json(self, run_id: str, data: dict[str, Any], name: str) -> None:
        self._client.log_dict(run_id, data, name)

    def set_status(self, run_id: str, status: str, at: float) -> None:
        self._client.set_terminated(run_id, status, milliseconds(at))

    def delete(self, run_id: str) -> None:
        self._client.delete_run(run_id)
