"""A running trial's MLflow run is kept in its outbox, behind the interface of a store."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlflow import entities
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository
from mlflow.store.entities import PagedList
from mlflow.utils.async_logging.run_operations import RunOperations

from ctbade_tune.study.storage import spool
from ctbade_tune.study.tracking.outbox import ARTIFACTS, LOGGED, Batch, Point, milliseconds


class _SynchronousArtifacts(LocalArtifactRepository):
    """This repository writes images at once, even when asked to log them asynchronously.

    From MLflow's background thread they could arrive after the trial has ended.
    """

    def _log_artifact_async(
        self, filename: str, artifact_path: str | None = None, artifact: Any = None
    ) -> RunOperations:
        folder = Path(self.artifact_dir, artifact_path or "")
        folder.mkdir(parents=True, exist_ok=True)
        artifact.save(folder / filename)
        return RunOperations([])


class LocalRun:
    """A local run stores what a trial logs in its outbox.

    Its public methods are those of an MLflow store, without the run id argument.
    """

    def __init__(self, run_id: str, experiment_id: str, outbox: Path) -> None:
        self._file = outbox / LOGGED
        self._logged = Batch()
        self._latest: dict[str, Point] = {}
        for entry in spool.read_from(self._file)[0]:  # a resumed trial has logged these already
            self._remember(Batch.from_json(entry))
        uri = (outbox / ARTIFACTS).as_uri()
        self.artifacts = _SynchronousArtifacts(uri)
        self._info = entities.RunInfo(
            run_id=run_id,
            experiment_id=experiment_id,
            user_id="",
            status="RUNNING",
            start_time=milliseconds(time.time()),
            end_time=None,
            lifecycle_stage="active",
            artifact_uri=uri,
        )

    def get_run(self) -> Any:
        logged = self._logged
        data = entities.RunData(
            [entities.Metric(*point) for point in list(self._latest.values())],
            [entities.Param(*param) for param in logged.params.items()],
            [entities.RunTag(*tag) for tag in logged.tags.items() if tag[1] is not None],
        )
        inputs = entities.RunInputs(
            [dataset_input(*dataset) for dataset in logged.datasets],
            [entities.LoggedModelInput(model_id) for model_id in logged.models_used],
        )
        made = [entities.LoggedModelOutput(*model) for model in logged.models_made.items()]
        return entities.Run(self._info, data, inputs, entities.RunOutputs(made))

    def get_metric_history(self, metric_key: str, *args: Any, **kwargs: Any) -> Any:
        points = [point for point in self._logged.metrics if point.key == metric_key]
        return PagedList([entities.Metric(*point) for point in points], None)

    def update_run_info(self, *args: Any, **kwargs: Any) -> Any:
        return self._info  # the mirror names the run and ends it

    def log_batch(
        self, metrics: Sequence[Any] = (), params: Sequence[Any] = (), tags: Sequence[Any] = ()
    ) -> None:
        points = [_point(metric) for metric in metrics]
        self._post(
            Batch(
                points,
                {param.key: param.value for param in params},
                {tag.key: tag.value for tag in tags},
            )
        )

    def log_metric(self, metric: Any) -> None:
        self.log_batch(metrics=[metric])

    def log_param(self, param: Any) -> None:
        self.log_batch(params=[param])

    def set_tag(self, tag: Any) -> None:
        self.log_batch(tags=[tag])

    def delete_tag(self, key: str) -> None:
        self._post(Batch(tags={key: None}))

    def log_inputs(
        self, datasets: Sequence[Any] | None = None, models: Sequence[Any] | None = None
    ) -> None:
        described = [
            (used.dataset.to_dictionary(), {tag.key: tag.value for tag in used.tags})
            for used in datasets or ()
        ]
        self._post(
            Batch(datasets=described, models_used=[model.model_id for model in models or ()])
        )

    def log_outputs(self, models: Sequence[Any]) -> None:
        self._post(Batch(models_made={model.model_id: model.step for model in models}))

    def _post(self, batch: Batch) -> None:
        spool.post(self._file, {name: part for name, part in vars(batch).items() if part})
        self._remember(batch)

    def _remember(self, batch: Batch) -> None:
        self._logged.add(batch)
        for point in batch.metrics:
            if point.step >= self._latest.get(point.key, point).step:
                self._latest[point.key] = point


def _point(metric: Any) -> Point:
    about = metric.model_id, metric.dataset_name, metric.dataset_digest
    return Point(metric.key, float(metric.value), int(metric.timestamp), int(metric.step), *about)


def dataset_input(dataset: Mapping[str, Any], tags: Mapping[str, str]) -> Any:
    listed = [entities.InputTag(*tag) for tag in tags.items()]
    return entities.DatasetInput(entities.Dataset(**dataset), listed)


class Store:
    """This proxy forwards to the real store, except for calls that a `LocalRun` can answer."""

    def __init__(self, real: Callable[[], Any], runs: Mapping[str, LocalRun]) -> None:
        self._real, self._runs = real, runs

    def __getattr__(self, name: str) -> Any:
        plain_name = name.removesuffix("_async")
        if name.startswith("_") or not hasattr(LocalRun, plain_name):
            return getattr(self._real(), name)

        def call(run_id: str, *args: Any, **kwargs: Any) -> Any:
            if run_id not in self._runs:
                return getattr(self._real(), name)(run_id, *args, **kwargs)
            answer = getattr(self._runs[run_id], plain_name)(*args, **kwargs)
            return answer if name == plain_name else RunOperations([])

        return call
