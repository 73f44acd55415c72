"""This is the driver's connection to the mirror. No call here waits long, and none raises."""

from __future__ import annotations

import errno
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from ctbade_tune.children import kill_child, start_child
from ctbade_tune.study.storage import spool
from ctbade_tune.study.tracking import messages, outbox, service
from ctbade_tune.study.tracking.capture import RunTarget
from ctbade_tune.study.tracking.destination import (
    current_destination,
    how_to_open,
    is_server,
    quoted,
    sqlite_file,
    tracking_uri,
)
from ctbade_tune.study.tracking.messages import BRIEF_PATIENCE, STARTING_PATIENCE
from ctbade_tune.study.tracking.text import some_of

_log = logging.getLogger("ctbade_tune")


class _State(Enum):
    STARTING = auto()
    KEEPING_UP = auto()
    BEHIND = auto()  # trials do not wait for their runs
    DONE = auto()
    GONE = auto()


def can_track(run_dir: Path, persistent: bool) -> bool:
    """Return False, with a warning, if the local SQLite store cannot be written to.

    MLflow would hang on such a store.
    """
    if (database := sqlite_file(tracking_uri())) is None:
        return True
    try:
        tempfile.TemporaryFile(dir=next(filter(Path.exists, database.parents))).close()
        # Do not open the file: closing any handle on it would drop this process's SQLite locks.
        if database.exists() and not os.access(database, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    except OSError as error:
        later = f", and run: ctbade-tune sync {quoted(str(run_dir))}" if persistent else ""
        _log.warning(
            "MLflow is left out, since %s cannot be written to (%s). Set MLFLOW_TRACKING_URI to "
            "sqlite:////a/writable/folder/mlflow.db%s",
            database,
            error.strerror,
            later,
        )
        return False
    return True


class MirrorLink:
    """A link starts the mirror's process, signals it, and follows its messages."""

    def __init__(self, run_dir: Path, persistent: bool, shared: bool = False) -> None:
        self._run_dir, self._persistent = run_dir, persistent
        name = run_dir.name if persistent else time.strftime("study-%Y%m%d-%H%M%S")
        self._uri, self.destination = current_destination(name)
        self._changed = threading.Condition()
        self._state = _State.STARTING
        self._last_message_at, self._patience = time.monotonic(), STARTING_PATIENCE
        self._experiment_id = ""
        self._run_ids: dict[int, str] = {}
        self._outage, self._warned_of_outage = "it does not answer", False
        self._losses: list[messages.Lost] = []
        self._process = start_child(
            service.__name__,
            str(run_dir),
            *(["shared"] if shared else []),
            env={**os.environ, "MLFLOW_TRACKING_URI": self._uri, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        if os.name == "posix":
            os.set_blocking(self._process.stdin.fileno(), False)
        threading.Thread(target=self._listen, daemon=True).start()

    def wake(self) -> None:
        self._send(service.WAKE)

    def note_epoch(self, number: int, epoch: int, value: float) -> None:
        path = outbox.outbox_of(self._run_dir, number) / outbox.CURVE
        spool.post(path, [epoch, value, time.time()])

    def add_file(self, number: int, file: Path, name: str) -> None:
        """Queue a file for upload as an artifact of a trial that is about to finish."""
        with suppress(OSError):
            folder = outbox.outbox_of(self._run_dir, number) / outbox.ARTIFACTS
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / name)

    def forget_run(self, number: int) -> None:
        """Forget the run of this trial's earlier attempt, which another process may have made."""
        with self._changed:
            self._run_ids.pop(number, None)

    def run_for(self, number: int) -> RunTarget:
        """Return the trial's MLflow run, or a placeholder while the mirror is behind."""

        def settled() -> bool:
            return number in self._run_ids or self._state is not _State.KEEPING_UP

        with self._changed:
            self._changed.wait_for(lambda: self._state is not _State.STARTING, STARTING_PATIENCE)
            if self._state is _State.STARTING or not self._changed.wait_for(
                settled, BRIEF_PATIENCE
            ):
                self._state = _State.BEHIND
            run_id = self._run_ids.pop(number, None)
        folder = outbox.outbox_of(self._run_dir, number)
        return RunTarget(
            self._uri, self._experiment_id, run_id or uuid.uuid4().hex, folder, bool(run_id)
        )

    def close(self, hurry: bool, is_last: bool = True) -> None:
        """Wait while the mirror makes progress, then say how to open MLflow or to sync later.

        With `hurry`, as after Ctrl-C, wait only briefly. Unless this process `is_last`, the mirror
        is only handed over.
        """
        self._send(service.CLOSE if is_last else service.LEAVE)
        began = time.monotonic()
        with self._changed:
            while self._state not in (_State.DONE, _State.GONE):
                quiet_since = began if hurry else max(began, self._last_message_at)
                patience = BRIEF_PATIENCE if hurry else self._patience
                if (left := quiet_since + patience - time.monotonic()) <= 0:
                    break
                self._changed.wait(left)
        if later := self._losses[1:]:
            self._warn_of_loss([name for loss in later for name in loss.what], later[-1].reason)
        if not is_last:
            return
        if self._state is _State.DONE:
            # A Windows pipe cannot encode every path.
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            advice = how_to_open(self.destination.uri, self._experiment_id)
            if self._persistent and (sqlite_file(self._uri) or is_server(self._uri)):
                advice += (
                    f"\n  or, for this study alone,  ctbade-tune ui {quoted(str(self._run_dir))}"
                )
            print(advice.encode(encoding, "replace").decode(encoding), flush=True)
        elif not hurry:
            self._warn_of_outage()

    def kill(self) -> None:
        kill_child(self._process)

    def _send(self, command: bytes) -> None:
        with suppress(OSError):
            os.write(self._process.stdin.fileno(), command)

    def _listen(self) -> None:
        with self._process.stdout as lines:
            for line in lines:
                with self._changed, suppress(ValueError):  # a site's start-up file may print
                    self._on_message(messages.decode(line))
                    self._changed.notify_all()
        with self._changed:
            if self._state is not _State.DONE:
                self._state = _State.GONE
            self._changed.notify_all()

    def _on_message(self, message: messages.Message) -> None:
        self._patience = messages.patience_after(message)
        if not isinstance(message, messages.Outage | messages.Following):
            self._last_message_at = time.monotonic()
        match message:
            case messages.Connected(experiment_id):
                self._experiment_id = experiment_id
                if self._state is _State.STARTING:
                    self._state = _State.KEEPING_UP
            case messages.RunOpened(number, run_id):
                self._run_ids[number] = run_id
            case messages.Following():
                self._state = _State.BEHIND
            case messages.CaughtUp():
                self._state = _State.KEEPING_UP
            case messages.Lost(what, reason) if message not in self._losses:
                # Later losses are reported at the end, since there may be one for every trial.
                if not self._losses:
                    self._warn_of_loss(what, reason)
                self._losses.append(message)
            case messages.Outage(reason, repeated):
                self._state, self._outage = _State.BEHIND, reason
                if repeated:
                    self._warn_of_outage()
            case messages.Done():
                self._state = _State.DONE

    def _sync_command(self) -> str:
        return f"ctbade-tune sync {quoted(str(self._run_dir))}"

    def _warn_of_loss(self, what: list[str], reason: str) -> None:
        again = f" Files stay in the run folder; to try again: {self._sync_command()}"
        _log.warning(
            "MLflow did not take %s (%s). Everything else is logged.%s",
            some_of(what),
            reason,
            again if self._persistent else "",
        )

    def _warn_of_outage(self) -> None:
        if self._warned_of_outage:
            return
        self._warned_of_outage = True
        later = f", on a resume, or by: {self._sync_command()}"
        _log.warning(
            "MLflow at %s cannot be written to (%s). The study is not affected; the backlog is "
            "written when MLflow is back%s",
            self.destination.uri,
            self._outage,
            later if self._persistent else ", if the study is still running then.",
        )
