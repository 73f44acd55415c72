"""A trial's outbox is a folder of logs and files that wait for the mirror to upload them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

CURVE = "curve.jsonl"  # [epoch, value, time], written by the driver
LOGGED = "logged.jsonl"  # `Batch`es of the user's own logging, written where the trial runs
ARTIFACTS = "artifacts"


class Point(NamedTuple):
    key: str
    value: float
    milliseconds: int  # since 1970
    step: int
    model_id: str | None = None
    dataset_name: str | None = None
    dataset_digest: str | None = None


@dataclass
class Batch:
    """A batch holds metrics, parameters, tags and links to add to one MLflow run."""

    metrics: list[Point] = field(default_factory=list)
    params: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, Any] = field(default_factory=dict)
    # Each entry holds the keywords of MLflow's `Dataset`, and the input's tags.
    datasets: list[tuple[dict[str, Any], dict[str, str]]] = field(default_factory=list)
    models_used: list[str] = field(default_factory=list)
    models_made: dict[str, int] = field(default_factory=dict)  # the step of each model, by its id

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Batch:
        batch = cls(**entry)
        batch.metrics = [Point(*point) for point in batch.metrics]
        return batch

    def add(self, later: Batch) -> None:
        self.metrics += later.metrics
        self.params = later.params | self.params  # a parameter cannot change
        self.tags |= later.tags
        self.datasets += later.datasets
        self.models_used += later.models_used
        self.models_made |= later.models_made


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


def outbox_of(run_dir: Path, number: int) -> Path:
    return run_dir / "outbox" / f"{number:04d}"
