"""This module makes the calls to MLflow. Any may be repeated without leaving duplicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import LoggedModelInput, LoggedModelOutput, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from ctbade_tune.study.tracking.destination import ATTEMPT_TAG, PARENT, STUDY_TAG, Destination
from ctbade_tune.study.tracking.local_run import dataset_input
from ctbade_tune.study.tracking.messages import Lost, Message, Working
from ctbade_tune.study.tracking.outbox import Batch, milliseconds
from ctbade_tune.study.tracking.text import describe_failure, mlflow_key, mlflow_value

# A request that fails with one of these codes would fail on every retry.
_REFUSALS = ("INVALID_PARAMETER_VALUE", "BAD_REQUEST", "RESOURCE_DOES_NOT_EXIST")


def _all_pages(search: Callable[..., Any]) -> Iterator[Any]:
    yield from (page := search())
    while page.token:
        yield from (page := search(page_token=page.token))


def _active_experiments(client: MlflowClient) -> list[str]:
    return [experiment.experiment_id for experiment in _all_pages(client.search_experiments)]


def _runs_of(study_id: str) -> str:
    return f"tags.`{STUDY_TAG}` = '{study_id}'"


def find_parent(study_id: str) -> Run | None:
    """Return this study's parent run, or else any of its runs, or None."""
    client, ours = MlflowClient(), _runs_of(study_id)
    ids = _active_experiments(client)
    for wanted in f"{ours} and tags.`{ATTEMPT_TAG}` = '{PARENT}'", ours:
        for first in range(0, len(ids), 100):  # the most that some servers search at once
            for run in client.search_runs(ids[first : first + 100], wanted, max_results=1):
                return run
    return None


class StudyRuns:
    """This class creates, finds and updates the runs of one study in one store."""

    def __init__(
        self, study_id: str, wanted: Destination, announce: Callable[[Message], None]
    ) -> None:
        self.client, self.context_tags = MlflowClient(), wanted.tags
        self._study_id, self._announce = study_id, announce
        # A resumed study stays in the experiment where it began.
        found = find_parent(study_id)
        self.experiment_id = found.info.experiment_id if found else self._usable_experiment(wanted)

    def _usable_experiment(self, wanted: Destination) -> str:
        if wanted.experiment_id and wanted.experiment_id in _active_experiments(self.client):
            return wanted.experiment_id
        name, attempt = wanted.experiment, 1
        while (found := self.client.get_experiment_by_name(name)) is not None:
            if found.lifecycle_stage == "active":
                return str(found.experiment_id)
            # A deleted experiment keeps its name and refuses runs; it is not ours to restore.
            attempt += 1
            name = f"{wanted.experiment}-{attempt}"
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self.client.create_experiment(name, wanted.artifacts, tags)

    def existing(self) -> Iterator[Run]:
        """Return an iterator over the study's runs, oldest first."""
        ours, order = _runs_of(self._study_id), ["start_time"]
        return _all_pages(
            partial(self.client.search_runs, [self.experiment_id], ours, order_by=order)
        )

    def create(
        self,
        name: str,
        attempt: str,
        started: float,
        parent: str | None,
        context_tags: Mapping[str, str] | None = None,
    ) -> str:
        tags = {
            **(context_tags or self.context_tags),
            STUDY_TAG: self._study_id,
            ATTEMPT_TAG: attempt,
        }
        if parent:
            tags["mlflow.parentRunId"] = parent
        run = self.client.create_run(self.experiment_id, milliseconds(started), tags, name)
        return str(run.info.run_id)

    def log(self, run_id: str, owner: str, batch: Batch) -> None:
        """Log a batch to a run, and announce whatever the store refuses.

        The store ignores a point that it already has, so times must come from the journal for a
        repeat to be harmless. One bad entry makes it refuse a whole batch, so a refused batch is
        sent again in parts.
        """
        if self._try_send(run_id, batch):
            refusals = {name: self._try_send(run_id, part) for name, part in _parts(batch)}
            if lost := {name: reason for name, reason in refusals.items() if reason}:
                self._announce(Lost([f"{name} of {owner}" for name in lost], min(lost.values())))

    def _try_send(self, run_id: str, batch: Batch) -> str:
        """Send the batch, and return why the store refused it, or "" if it was accepted."""
        try:
            self._send(run_id, batch)
        except MlflowException as error:
            if error.error_code not in _REFUSALS:
                raise
            self.check_alive(run_id)
            self._announce(Working())
            return describe_failure(error)
        return ""

    def _send(self, run_id: str, batch: Batch) -> None:
        client = self.client
        if batch.datasets or batch.models_used:
            used = [LoggedModelInput(model_id) for model_id in dict.fromkeys(batch.models_used)]
            client.log_inputs(run_id, [dataset_input(*dataset) for dataset in batch.datasets], used)
        if batch.models_made:
            known = self.models_made_by(run_id)
            made = [
                LoggedModelOutput(*model)
                for model in batch.models_made.items()
                if model[0] not in known
            ]
            client.log_outputs(run_id, made)
        client.log_batch(
            run_id,
            [Metric(mlflow_key(point.key), *point[1:]) for point in batch.metrics],
            [Param(mlflow_key(key), mlflow_value(value)) for key, value in batch.params.items()],
            [
                RunTag(mlflow_key(key), mlflow_value(value))
                for key, value in batch.tags.items()
                if value is not None
            ],
            synchronous=True,
        )
        for key in [key for key, value in batch.tags.items() if value is None]:
            with suppress(MlflowException):  # it may never have arrived
                client.delete_tag(run_id, mlflow_key(key))

    def history(self, run_id: str, key: str) -> dict[int, float]:
        """Return a metric's latest value at each step."""
        points = sorted(self.client.get_metric_history(run_id, key), key=lambda p: p.timestamp)
        return {point.step: point.value for point in points}

    def models_made_by(self, run_id: str) -> list[str]:
        outputs = self.client.get_run(run_id).outputs
        return [output.model_id for output in outputs.model_outputs] if outputs else []

    def check_alive(self, run_id: str) -> None:
        """Raise if the store is down or the run is deleted.

        After a failed request, this tells such trouble from a fault of the request itself.
        """
        if self.client.get_run(run_id).info.lifecycle_stage != "active":
            raise MlflowException(f"run {run_id} has been deleted")

    def set_status(self, run_id: str, status: str, at: float) -> None:
        self.client.set_terminated(run_id, status, milliseconds(at))

    def delete(self, run_id: str) -> None:
        """Delete a run, or mark it as superseded if the user may edit but not delete runs."""
        try:
            self.client.delete_run(run_id)
        except MlflowException as error:
            if error.error_code != "PERMISSION_DENIED":
                raise
            self.client.set_tag(run_id, "state", "superseded")
            self.client.set_terminated(run_id, "KILLED")


def _parts(batch: Batch) -> Iterator[tuple[str, Batch]]:
    """Yield the batch in the smallest parts worth sending, each with a name for messages."""
    for key in dict.fromkeys(point.key for point in batch.metrics):
        yield f"metric {key!r}", Batch([point for point in batch.metrics if point.key == key])
    for key, value in batch.params.items():
        yield f"parameter {key!r}", Batch(params={key: value})
    for key, value in batch.tags.items():
        yield f"tag {key!r}", Batch(tags={key: value})
    for dataset in batch.datasets:
        yield f"data set {dataset[0]['name']!r}", Batch(datasets=[dataset])
    yield "the links to models", Batch(models_used=batch.models_used, models_made=batch.models_made)
