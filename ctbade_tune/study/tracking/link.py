"""The driver's end of the mirror. No call here waits long, and none raises."""

from __future__ import annotations

import json
import logging
import os
import shlex
import shutil
import subprocess
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from ctbade_tune.study import spool
from ctbade_tune.study.children import kill_child, start_child
from ctbade_tune.study.tracking import outbox, service
from ctbade_tune.study.tracking.capture import RunTarget
from ctbade_tune.study.tracking.destination import current_destination, how_to_open

# Seconds of silence after which the mirror is not waited for.
_START_PATIENCE = 30.0  # it imports MLflow, and may have to create the database
_TRIAL_PATIENCE = 2.0
_CLOSE_PATIENCE = 10.0
_UPLOAD_PATIENCE = 120.0
_HURRIED_PATIENCE = 2.0

_log = logging.getLogger("ctbade_tune")


class MirrorLink:
    def __init__(self, run_dir: Path, lasting: bool) -> None:
        self._run_dir, self._lasting = run_dir, lasting
        name = run_dir.name if lasting else time.strftime("study-%Y%m%d-%H%M%S")
        self._uri, self.destination = current_destination(name)
        self._news = threading.Condition()
        self._heard_at, self._patience = time.monotonic(), _START_PATIENCE
        self._experiment_id = ""
        self._run_ids: dict[int, str] = {}
        self._behind = self._done = self._gone = self._warned = False
        self._failure = "it does not answer"
        self._process = start_child(
            service.__name__,
            str(run_dir),
            env={**os.environ, "MLFLOW_TRACKING_URI": self._uri, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        if os.name == "posix":
            os.set_blocking(self._process.stdin.fileno(), False)
        threading.Thread(target=self._listen, daemon=True).start()

    def wake(self) -> None:
        self._send(service.WAKE)

    def clear_outbox(self, number: int) -> None:
        shutil.rmtree(outbox.outbox_of(self._run_dir, number), ignore_errors=True)

    def note_epoch(self, number: int, epoch: int, value: float) -> None:
        spool.post(outbox.outbox_of(self._run_dir, number) / outbox.CURVE, [epoch, value])

    def run_for(self, number: int) -> RunTarget:
        """The trial's run; a stand-in for it while the mirror is behind."""

        def settled() -> bool:
            return number in self._run_ids or self._behind or self._gone

        with self._news:
            self._news.wait_for(lambda: settled() or self._experiment_id, _START_PATIENCE)
            if not self._news.wait_for(settled, _TRIAL_PATIENCE if self._experiment_id else 0):
                self._behind = True
            run_id = self._run_ids.get(number) or uuid.uuid4().hex
            self._run_ids.clear()
        return RunTarget(
            self._uri, self._experiment_id, run_id, outbox.outbox_of(self._run_dir, number)
        )

    def close(self, hurry: bool) -> None:
        """Wait while the mirror makes headway, then say how to open MLflow or to catch up."""
        self._send(service.CLOSE)
        began = time.monotonic()
        with self._news:
            while not (self._done or self._gone):
                quiet_since = began if hurry else max(began, self._heard_at)
                patience = _HURRIED_PATIENCE if hurry else self._patience
                if (left := quiet_since + patience - time.monotonic()) <= 0:
                    break
                self._news.wait(left)
        if self._done:
            print(how_to_open(self.destination["uri"], self._experiment_id), flush=True)
        elif not hurry:
            self._warn()

    def kill(self) -> None:
        kill_child(self._process)

    def _send(self, order: bytes) -> None:
        with suppress(OSError):
            os.write(self._process.stdin.fileno(), order)

    def _listen(self) -> None:
        with self._process.stdout as lines:
            for line in lines:
                with self._news, suppress(ValueError):
                    self._hear(json.loads(line))
                    self._news.notify_all()
        with self._news:
            self._gone = True
            self._news.notify_all()

    def _hear(self, message: dict[str, str]) -> None:
        if "failure" in message:
            self._behind, self._failure = True, message["failure"]
            if message["again"]:
                self._patience = _HURRIED_PATIENCE * 2
                self._warn()
            else:
                self._patience = _CLOSE_PATIENCE
            return
        self._heard_at = time.monotonic()
        self._patience = _UPLOAD_PATIENCE if "uploading" in message else _CLOSE_PATIENCE
        self._experiment_id = message.get("experiment_id", self._experiment_id)
        self._behind = self._behind and "level" not in message
        self._done = "done" in message
        if "run_id" in message:
            self._run_ids[int(message["number"])] = message["run_id"]

    def _warn(self) -> None:
        if self._warned:
            return
        self._warned = True
        later = f", on a resume, or by: ctbade-tune sync {shlex.quote(str(self._run_dir))}"
        _log.warning(
            "MLflow at %s cannot be written to (%s). The study is not affected; the backlog is "
            "written when MLflow is back%s",
            self.destination["uri"],
            self._failure,
            later if self._lasting else ", if the study is still running then.",
        )
