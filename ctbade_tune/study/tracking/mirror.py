"""Bringing MLflow level with the journal. What is already there is read from MLflow itself."""

from __future__ import annotations

import json
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ctbade_tune.parameters import Params
from ctbade_tune.study import spool
from ctbade_tune.study.journal import Event
from ctbade_tune.study.ledger import catch_up, open_existing
from ctbade_tune.study.tracking import outbox
from ctbade_tune.study.tracking.runs import ATTEMPT_TAG, Point, StudyRuns
from ctbade_tune.study.tracking.text import mlflow_value

_PARENT = "study"
_STATUSES = {"finished": "FINISHED", "interrupted": "KILLED", "failed": "FAILED"}
_LIVE_SECONDS = 1.0  # between updates of running trials and of the parent


@dataclass
class _Child:
    """A trial's latest attempt, until its run is final."""

    started: float
    params: Params
    ended: float | None = None
    run_id: str | None = None
    logged_params: dict[str, str] = field(default_factory=dict)
    last_epoch: int = -1
    offsets: dict[str, int] = field(default_factory=dict)


class Mirror:
    """`announce` hears of each step, and of the run of each running trial."""

    def __init__(
        self, run_dir: Path, announce: Callable[[Event], None], destination: Event | None = None
    ) -> None:
        self._run_dir, self._announce = run_dir, announce
        self._ledger, self._reader = open_existing(run_dir)
        self._children: dict[int, _Child] = {}
        self._parent_points: list[list[Point]] = []  # for each finished trial
        self._last_live = 0.0
        self._read_journal()

        header, destination = self._ledger.header, destination or self._ledger.tracking
        self._runs = StudyRuns(header["id"], destination)
        self._parent = self._adopt_existing() or self._runs.create(
            destination["name"], _PARENT, header["time"], destination["inside"]
        )
        self._describe_study()
        announce({"experiment_id": self._runs.experiment_id, "parent": self._parent})

    def update(self) -> None:
        """Write what is new. Running trials come first, as the driver waits for their runs."""
        self._read_journal()
        live = time.monotonic() - self._last_live >= _LIVE_SECONDS
        for number in self._ledger.unfinished:
            child = self._children.get(number)
            if child is None or child.ended:
                continue
            if not child.run_id:
                self._create_child(number, child)
            elif live:
                self._log_progress(number, child, self._read(number, child, outbox.CURVE), [], {})
        for number in [n for n in self._children if n not in self._ledger.unfinished]:
            self._end_child(number, self._children[number])
        if live:
            self._update_parent()
            self._last_live = time.monotonic()

    def finish(self) -> None:
        """Write everything, and leave no run RUNNING. Only when no driver is at work."""
        self.update()
        self._update_parent()
        ledger, runs = self._ledger, self._runs
        for child in self._children.values():
            runs.log(str(child.run_id), params=child.params, tags={"state": "interrupted"})
            runs.set_status(str(child.run_id), "KILLED", time.time())
        runs.upload_json(self._parent, ledger.header["space"], "space.json")
        if ledger.best:
            runs.upload_json(self._parent, ledger.best.params, "best_params.json")
        if attached := ledger.attachment:
            figures = [(key, y, attached["time"], 0) for key, y in attached["metrics"].items()]
            runs.log(self._parent, figures)
            for name, path in attached["files"].items():
                self._announce({"uploading": True})
                runs.upload(self._parent, self._run_dir / path, name)
        closing = ledger.closing or {"status": "interrupted", "time": time.time()}
        runs.set_status(self._parent, _STATUSES[closing["status"]], closing["time"])

    def _read_journal(self) -> None:
        catch_up(self._ledger, self._reader, self._follow)

    def _follow(self, event: Event) -> None:
        ledger = self._ledger
        if event["event"] == "start":
            number = event["number"]
            if (earlier := self._children.get(number)) and earlier.run_id:
                self._runs.delete(earlier.run_id)
            self._children[number] = _Child(event["time"], ledger.unfinished[number].params)
        elif event["event"] == "drop":
            self._children.pop(event["number"], None)
        elif event["event"] == "finish":
            self._children[event["number"]].ended = event["time"]
            figures = {**ledger.finished[event["number"]].search, "epochs": ledger.epochs_spent}
            if ledger.best:
                figures["best_value"] = ledger.best.value
            step = len(self._parent_points)
            self._parent_points.append([(k, y, event["time"], step) for k, y in figures.items()])

    def _adopt_existing(self) -> str | None:
        """Take over this study's runs, and delete those of abandoned or doubled attempts."""
        parent, self._parent_steps = None, 0
        unclaimed = {_attempt(number, child): number for number, child in self._children.items()}
        existing = []
        for run in self._runs.existing():  # read to the end first, as deleting shifts the pages
            existing.append(run)
            self._announce({})
        for run in existing:
            attempt, run_id = run.data.tags.get(ATTEMPT_TAG, ""), run.info.run_id
            if attempt == _PARENT and parent is None:
                parent, self._parent_steps = run_id, int(run.data.tags.get("trials", 0))
            elif (number := unclaimed.pop(attempt, None)) is None:
                self._runs.delete(run_id)
            elif run.info.status in ("FINISHED", "FAILED") and number in self._ledger.finished:
                del self._children[number]
            else:
                self._children[number].run_id = run_id
                self._children[number].logged_params = dict(run.data.params)
        return parent

    def _describe_study(self) -> None:
        header = self._ledger.header
        params = {name: header[name] for name in ("direction", "max_epochs", "seed")}
        for option, value in header["strategy"].items():
            params["strategy" if option == "name" else f"strategy.{option}"] = value
        for name, described in header["space"].items():
            params[f"space.{name}"] = json.dumps(described, ensure_ascii=False)
        self._runs.log(self._parent, params=params)
        self._runs.set_status(self._parent, "RUNNING", header["time"])

    def _update_parent(self) -> None:
        if new := self._parent_points[self._parent_steps :]:
            self._runs.log(self._parent, [point for points in new for point in points])
            # Tags, because the best changes and MLflow's parameters cannot.
            tags: dict[str, Any] = {"trials": len(self._parent_points)}
            if best := self._ledger.best:
                names = self._ledger.space.names
                tags |= {f"best.{name}": best.params.get(name, "") for name in names}
                tags["best_trial"] = best.number
            self._runs.log(self._parent, tags=tags)
            self._parent_steps += len(new)

    def _create_child(self, number: int, child: _Child) -> str:
        name, attempt = f"trial-{number:03d}", _attempt(number, child)
        child.run_id = self._runs.create(name, attempt, child.started, self._parent)
        self._announce({"number": number, "run_id": child.run_id})
        return child.run_id

    def _end_child(self, number: int, child: _Child) -> None:
        record, ended = self._ledger.finished[number], child.ended or child.started
        run_id = child.run_id or self._create_child(number, child)
        figures = {"value": record.value, "duration": record.duration, "epochs": record.epochs}
        figures |= {
            f"logged.{k}" if k in (*figures, "curve") else k: y for k, y in record.metrics.items()
        }
        points = [(key, y, ended, 0) for key, y in figures.items() if y is not None]
        tags = {"state": record.state} | ({"error": record.error[-4000:]} if record.error else {})
        self._log_progress(number, child, record.curve, points, tags)
        folder = outbox.outbox_of(self._run_dir, number)
        if (folder / outbox.ARTIFACTS).exists():
            self._announce({"uploading": True})
            self._runs.upload(run_id, folder / outbox.ARTIFACTS, None)
        # The status comes last: it is the sign that nothing is missing.
        self._runs.set_status(run_id, "FAILED" if record.state == "failed" else "FINISHED", ended)
        shutil.rmtree(folder, ignore_errors=True)
        del self._children[number]
        self._announce({})

    def _read(self, number: int, child: _Child, name: str) -> list[Any]:
        path = outbox.outbox_of(self._run_dir, number) / name
        entries, child.offsets[name] = spool.read_on(path, child.offsets.get(name, 0))
        return entries

    def _log_progress(
        self, number: int, child: _Child, curve: list[Any], points: list[Point], tags: Params
    ) -> None:
        """One batch: these figures, the curve's new points, and what the user's code logged."""
        for epoch, value in curve:
            if epoch > child.last_epoch:
                points.append(("curve", value, child.started + epoch / 1000, epoch))
                child.last_epoch = epoch
        known = child.logged_params
        params = {name: value for name, value in child.params.items() if name not in known}
        known |= {name: mlflow_value(value) for name, value in params.items()}
        for entry in self._read(number, child, outbox.LOGGED):
            points += [(key, y, at / 1000, step) for key, y, at, step in entry["metrics"]]
            tags = entry["tags"] | tags
            for name, value in entry["params"].items():
                # MLflow refuses a second value, as when autologging names one of the tuned ones.
                key = name if known.get(name, value) == value else f"logged.{name}"
                if key not in known:
                    params[key] = known[key] = value
        if points or params or tags:
            self._runs.log(str(child.run_id), points, params, tags)


def _attempt(number: int, child: _Child) -> str:
    return f"{number}@{child.started!r}"
