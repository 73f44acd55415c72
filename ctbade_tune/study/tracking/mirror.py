"""The mirror brings MLflow up to date with the journal.

It reads from MLflow itself what has already been logged.
"""

from __future__ import annotations

import hashlib
import json
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ctbade_tune.core.parameters import Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.study.storage import spool
from ctbade_tune.study.storage.journal import Event
from ctbade_tune.study.storage.state import catch_up, open_existing
from ctbade_tune.study.tracking import curves, outbox, standing
from ctbade_tune.study.tracking.destination import ATTEMPT_TAG, PARENT, Destination
from ctbade_tune.study.tracking.messages import Connected, Message, RunOpened, Working
from ctbade_tune.study.tracking.outbox import Batch, Point, milliseconds
from ctbade_tune.study.tracking.runs import StudyRuns
from ctbade_tune.study.tracking.text import mlflow_key, mlflow_value
from ctbade_tune.study.tracking.uploads import Uploads

_STEPS_TAG = "ctbade.steps"  # exceeds the number of trials once some have been retried
_STATUSES = {"finished": "FINISHED", "interrupted": "KILLED", "failed": "FAILED"}
_TRIAL_STATUSES = {"complete": "FINISHED", "stopped": "KILLED", "failed": "FAILED"}
_TRIAL_STATUSES["dropped"] = "KILLED"
_DESCRIPTION_TAG = "mlflow.note.content"
_LIVE_SECONDS = 1.0  # between updates of running trials and of the parent


@dataclass
class _Child:
    """A child tracks the MLflow run of a trial's latest attempt, until that run is final."""

    number: int
    started: float
    params: Params
    context_tags: dict[str, str]  # those of the call that started the trial
    ended: float | None = None
    run_id: str | None = None
    announced: bool = False
    logged_params: dict[str, str] = field(default_factory=dict)
    logged_curve: dict[int, float] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return _name(self.number)

    @property
    def attempt(self) -> str:
        return f"{self.number}@{self.started!r}"


class Mirror:
    """A mirror writes one study's journal to a parent run and a child run for each trial.

    It calls `announce` with a message for each step of its work, and with the run of each running
    trial.
    """

    def __init__(
        self,
        run_dir: Path,
        announce: Callable[[Message], None],
        destination: Destination | None = None,
    ) -> None:
        self._run_dir, self._announce = run_dir, announce
        self._state, self._reader = open_existing(run_dir)
        self._children: dict[int, _Child] = {}
        self._final_runs: dict[int, str] = {}
        self._parent_points: list[list[Point]] = []  # for each finished trial
        self._steps: list[tuple[TrialRecord, float]] = []  # that trial, and when it finished
        self._parent_tags: set[str] = set()
        self._last_live, self._are_tags_stale = 0.0, False
        self._read_journal()

        header = self._state.header
        destination = destination or Destination(**self._state.tracking)
        self._name, self._datasets = destination.name, _datasets(header["fingerprint"])
        self._runs = StudyRuns(header["id"], destination, announce)
        self._uploads = Uploads(self._runs, announce)
        self._parent = self._adopt_existing() or self._runs.create(
            destination.name, PARENT, header["time"], destination.inside
        )
        self._describe_study()
        self._earlier_runs = dict(self._final_runs)
        announce(Connected(self._runs.experiment_id))

    def update(self) -> None:
        """Write what is new. Running trials come first, as the driver waits for their runs."""
        self._read_journal()
        live = time.monotonic() - self._last_live >= _LIVE_SECONDS
        for child in [child for child in self._children.values() if not child.ended]:
            if not child.announced:
                if child.run_id:  # a resumed trial already has a run
                    self._runs.set_status(child.run_id, "RUNNING", child.started)
                self._announce(RunOpened(child.number, self._run_of(child)))
                child.announced = True
            elif live:
                self._log_progress(child, Batch())
        for child in [child for child in self._children.values() if child.ended]:
            self._end_child(child, self._state.record_of(child.number))
        if live:
            self._update_parent()
            self._last_live = time.monotonic()

    def finish(self) -> None:
        """Write everything, and leave no run RUNNING. Call this only when no trial is running."""
        self.update()
        self._update_parent()
        for child in self._children.values():
            self._log_progress(child, Batch(tags={"state": "interrupted"}))
            self._runs.set_status(self._run_of(child), "KILLED", time.time())
        for number, run_id in self._earlier_runs.items():  # uploads that failed in another call
            self._empty_outbox(number, run_id)
        self._log_final_standing()
        self._attach()
        closing = self._state.closing or {"status": "interrupted", "time": time.time()}
        self._runs.set_status(self._parent, _STATUSES[closing["status"]], closing["time"])

    def _read_journal(self) -> None:
        catch_up(self._state, self._reader, self._follow)

    def _follow(self, event: Event) -> None:
        state, number = self._state, event.get("number", -1)
        match event["event"]:
            case "start" if event.get("resumed") and number in self._children:
                self._children[number].announced = False
            case "start":
                self._forget(number)
                params, tags = state.unfinished[number].params, state.tracking.get("tags", {})
                self._children[number] = _Child(number, event["time"], params, tags)
            case "retry" | "drop":
                for withdrawn in event.get("numbers", [number]):
                    self._forget(withdrawn)
            case "finish":
                self._children[number].ended = event["time"]
                if number in state.finished:
                    self._add_step(state.finished[number], event["time"])
            case "discard":
                for dropped in event["numbers"]:
                    self._reopen(state.dropped[dropped], event["time"])
                self._steps = [(state.dropped.get(t.number, t), at) for t, at in self._steps]
                self._add_step(state.dropped[dropped], event["time"])
        self._are_tags_stale |= event["event"] in ("enqueue", "space", "confirm", "finish")

    def _add_step(self, record: TrialRecord, at: float) -> None:
        figures = {**record.search, "epochs": self._state.epochs_spent}
        figures |= standing.figures_of(self._state)
        self._parent_points.append(_points(figures, at, len(self._steps)))
        self._steps.append((record, at))

    def _reopen(self, dropped: TrialRecord, at: float) -> None:
        """Have a dropped trial's run ended again, with its new state."""
        number = dropped.number
        if number not in self._children:
            run_id, curve = self._final_runs.pop(number), dict(dropped.curve)
            self._children[number] = _Child(number, at, {}, {}, run_id=run_id, logged_curve=curve)
        self._children[number].ended = at

    def _forget(self, number: int) -> None:
        """Delete the run of a trial's earlier attempt."""
        child = self._children.pop(number, None)
        if run_id := child.run_id if child else self._final_runs.pop(number, None):
            self._earlier_runs.pop(number, None)
            self._runs.delete(run_id)

    def _adopt_existing(self) -> str | None:
        """Adopt this study's existing runs, and return the parent's id if there is one.

        The runs of abandoned or duplicated attempts are deleted.
        """
        parent, self._parent_steps = None, 0
        unclaimed = {child.attempt: child for child in self._children.values()}
        existing = []
        for run in self._runs.existing():  # read to the end first, as deleting shifts the pages
            existing.append(run)
            self._announce(Working())
        for run in existing:
            tags, run_id = run.data.tags, run.info.run_id
            if tags.get(ATTEMPT_TAG) == PARENT and parent is None:
                parent, self._parent_tags = run_id, set(tags)
                self._parent_steps = int(tags.get(_STEPS_TAG, tags.get("trials", 0)))
            elif (child := unclaimed.pop(tags.get(ATTEMPT_TAG, ""), None)) is None:
                self._runs.delete(run_id)
            # One of the trial's own processes may have set the status, but not the duration.
            elif (
                child.ended
                and run.info.status == _TRIAL_STATUSES[self._state.record_of(child.number).state]
                and tags.get("state") == self._state.record_of(child.number).state
                and "duration" in run.data.metrics
            ):
                self._final_runs[self._children.pop(child.number).number] = run_id
            else:
                child.run_id, child.logged_params = run_id, dict(run.data.params)
                if curves.KEY in run.data.metrics:
                    child.logged_curve = self._runs.history(run_id, curves.KEY)
        return parent

    def _describe_study(self) -> None:
        header = self._state.header
        params = {name: header[name] for name in ("direction", "max_epochs", "seed")}
        if objectives := self._state.goal.objectives:
            params["direction"] = json.dumps(objectives, ensure_ascii=False)
        for option, value in header["strategy"].items():
            params["strategy" if option == "name" else f"strategy.{option}"] = value
        for name, described in header["space"].items():
            params[f"space.{name}"] = json.dumps(described, ensure_ascii=False)
        self._runs.log(self._parent, PARENT, Batch(params=params, datasets=self._datasets))
        self._runs.set_status(self._parent, "RUNNING", header["time"])

    def _update_parent(self) -> None:
        if new := self._parent_points[self._parent_steps :]:
            self._runs.log(
                self._parent, PARENT, Batch([point for points in new for point in points])
            )
        state = self._state
        if new or (self._are_tags_stale and (state.changes or state.repeats)):
            tags = {"trials": len(state.finished), **standing.tags_of(state)}
            self._tag_parent(tags | {_STEPS_TAG: len(self._parent_points)})
            self._parent_steps, self._are_tags_stale = self._parent_steps + len(new), False

    def _tag_parent(self, tags: dict[str, Any]) -> None:
        """Set the parent's tags. Removing one costs a request, so only those that it has are."""
        tags = {
            k: v for k, v in tags.items() if v is not None or mlflow_key(k) in self._parent_tags
        }
        self._runs.log(self._parent, PARENT, Batch(tags=tags))
        self._parent_tags |= set(map(mlflow_key, tags))
        self._parent_tags -= {mlflow_key(key) for key, value in tags.items() if value is None}

    def _log_final_standing(self) -> None:
        """Log the parent's standing under the final limits, and the hypervolume curve.

        The hypervolume waits until the end, since its reference point depends on the front.
        """
        state = self._state
        if state.was_rejudged:  # a call may change the limits and train nothing
            ended = state.closing["time"] if state.closing else time.time()
            points = _points(standing.figures_of(state), ended, max(len(self._steps) - 1, 0))
            self._runs.log(self._parent, PARENT, Batch(points))
            self._tag_parent(standing.tags_of(state))
            self._uploads.remove(
                self._parent, [standing.BEST_PARAMS, "best_trial", "pareto_trials"]
            )
        if state.front and state.goal.objectives:
            trials, times = zip(*self._steps, strict=True)
            stored = self._runs.client.get_run(self._parent).data.tags
            key, volumes, tags = standing.hypervolume_series(state, trials, stored)
            self._runs.log(self._parent, PARENT, Batch(tags=tags))
            steps = enumerate(zip(volumes, times, strict=True))
            points = [
                Point(key, volume, milliseconds(ended_at), step)
                for step, (volume, ended_at) in steps
            ]
            self._runs.log(self._parent, PARENT, Batch(points))

    def _attach(self) -> None:
        """Upload the parent run's files, its logged model and that model's metrics."""
        state, model_id = self._state, None
        with tempfile.TemporaryDirectory() as folder:
            files = {"space.json": state.space.describe(), **standing.files_of(state)}
            for name, data in files.items():
                if data:
                    Path(folder, name).write_text(json.dumps(data, indent=2))
            self._uploads.send(self._parent, "the study", Path(folder))
        if not (attached := state.attachment):
            return
        paths = {name: self._run_dir / path for name, path in attached["files"].items()}
        if self._steps and self._steps[-1][1] > attached["time"]:  # Later trials may be better.
            paths.pop(standing.BEST_PARAMS, None)
        about = {"study": self._name, "trials": str(len(state.finished))}
        for name, path in paths.items():
            model_id = self._uploads.attach(self._parent, path, name, about) or model_id
        with suppress(KeyError, OSError, ValueError):
            self._tag_parent({_DESCRIPTION_TAG: paths[standing.SUMMARY].read_text("utf-8")})
            params = json.loads(paths[standing.BEST_PARAMS].read_bytes())
            self._tag_parent(standing.best_tags(state, params))
        figures = _points(attached["metrics"], attached["time"])
        self._runs.log(
            self._parent, PARENT, Batch([point._replace(model_id=model_id) for point in figures])
        )

    def _run_of(self, child: _Child) -> str:
        if not child.run_id:
            child.run_id = self._runs.create(
                child.name, child.attempt, child.started, self._parent, child.context_tags
            )
        return child.run_id

    def _end_child(self, child: _Child, record: TrialRecord) -> None:
        run_id, ended = self._run_of(child), child.ended or child.started
        epochs = self._state.charge(record)  # The parent's figure is the sum of these.
        figures = {"value": record.value, "duration": record.duration, "epochs": epochs}
        if record.state == "dropped":  # A metric cannot be removed, but NaN sorts last.
            figures |= {"value": math.nan, "epochs": 0}
        ours = {*figures, curves.KEY}
        figures |= {
            f"logged.{name}" if name in ours else name: value
            for name, value in record.metrics.items()
        }
        tags = {"state": record.state} | ({"error": record.error[-4000:]} if record.error else {})
        if repeat := self._state.repeats.get(record.number):
            tags["confirms"] = _name(repeat[0])
        self._log_progress(child, Batch(_points(figures, ended), {}, tags, list(self._datasets)))
        self._empty_outbox(child.number, run_id)
        # The status comes last: it is the sign that nothing is missing.
        self._runs.set_status(run_id, _TRIAL_STATUSES[record.state], ended)
        self._final_runs[self._children.pop(child.number).number] = run_id
        self._announce(Working())

    def _empty_outbox(self, number: int, run_id: str) -> None:
        """Upload a trial's artifacts. Any that cannot be uploaded stay for another try."""
        folder = outbox.outbox_of(self._run_dir, number)
        for file in self._uploads.send(run_id, _name(number), folder / outbox.ARTIFACTS):
            file.unlink()
        if not any(path.is_file() for path in (folder / outbox.ARTIFACTS).rglob("*")):
            shutil.rmtree(folder, ignore_errors=True)

    def _read(self, child: _Child, name: str) -> list[Any]:
        path = outbox.outbox_of(self._run_dir, child.number) / name
        entries, child.offsets[name] = spool.read_from(path, child.offsets.get(name, 0))
        return entries

    def _log_progress(self, child: _Child, ours: Batch) -> None:
        """Log the curve's new points, what the user's code logged, and `ours`, in one batch."""
        known, curve = child.logged_params, child.logged_curve
        batch = Batch(curves.live_points(self._read(child, outbox.CURVE), curve))
        if child.ended:
            whole = self._state.record_of(child.number).curve
            batch.metrics += curves.final_points(whole, curve, child.started, child.ended)
        batch.params = {name: value for name, value in child.params.items() if name not in known}
        known |= {name: mlflow_value(value) for name, value in batch.params.items()}
        for logged in map(Batch.from_json, self._read(child, outbox.LOGGED)):
            params, logged.params = logged.params, {}
            for name, value in params.items():
                # MLflow refuses a second value for a parameter, as when autologging logs a tuned
                # one.
                key = name if known.get(name, value) == value else f"logged.{name}"
                if key not in known:
                    logged.params[key] = known[key] = value
            batch.add(logged)
        batch.add(ours)
        self._runs.log(self._run_of(child), child.name, batch)


def _name(number: int) -> str:
    return f"trial-{number:03d}"


def _points(figures: Mapping[str, Any], seconds: float, step: int = 0) -> list[Point]:
    return [
        Point(key, value, milliseconds(seconds), step)
        for key, value in figures.items()
        if value is not None
    ]


def _datasets(fingerprint: Mapping[str, Any]) -> list[tuple[dict[str, Any], dict[str, str]]]:
    """Return the data set that the fingerprint names, as a list of zero or one MLflow inputs."""
    if not fingerprint:
        return []
    about_data = {key: value for key, value in fingerprint.items() if "data" in key} or fingerprint
    dataset = {
        "name": mlflow_value(next(iter(about_data.values())))[:200] or "data",
        "digest": hashlib.sha256(json.dumps(fingerprint, sort_keys=True).encode()).hexdigest()[:8],
        "source_type": "code",
        "source": json.dumps({"tags": {}}),
        "profile": json.dumps(fingerprint),
    }
    return [(dataset, {"mlflow.data.context": "training"})]
