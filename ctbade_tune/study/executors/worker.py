"""One worker process, seen from both sides.

This is not a loky or `concurrent.futures` pool because those have no channel for a running
trial's reports, cannot start inside Dask's daemonic workers, and leave helper processes behind.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Mapping
from multiprocessing.connection import Connection
from typing import Any

from ctbade_tune.records import Curve
from ctbade_tune.study.children import kill_child, start_child
from ctbade_tune.study.running import run_trial
from ctbade_tune.study.trial import Ending, OnReport, Ticket

_POLL_SECONDS = 0.1


class Worker:
    """Runs one trial at a time. Its process starts when needed, and again after a crash."""

    def __init__(self, packed_train: bytes, env: Mapping[str, str], timeout: float | None) -> None:
        self._packed_train, self._env, self._timeout = packed_train, env, timeout
        self._directory = os.getcwd()
        self._process: Any = None
        self._closed = False
        self._lock = threading.Lock()

    def run(self, ticket: Ticket, on_report: OnReport) -> Ending:
        """Block until the trial ends, in whichever way."""
        curve: Curve = []
        began = None  # starting the process does not count toward the timeout
        try:
            process = self._ensure_process()
            self._channel.send(ticket)
            while not (began and self._timeout and time.monotonic() - began > self._timeout):
                if not self._channel.poll(_POLL_SECONDS):
                    # The trial's own children may hold the channel open after it has died.
                    if process.poll() is not None:
                        raise EOFError
                    continue
                message = self._channel.recv()
                if isinstance(message, Ending):
                    return message
                if message == "began":
                    began = time.monotonic()
                else:
                    curve.append(message)
                    on_report(ticket.number, *message)
            self._kill()
            error = f"the trial timed out: it passed trial_timeout={self._timeout} seconds"
        except (EOFError, OSError) as broken:
            error = _describe_death(self._kill(grace=1.0), broken)
        duration = time.monotonic() - began if began else 0.0
        return Ending(ticket.number, "failed", None, curve, error, duration)

    def close(self) -> None:
        """Any thread may call this; a `run` under way then returns."""
        self._closed = True
        self._kill()

    def _ensure_process(self) -> Any:
        if (idle := self._process) and idle.poll() is not None:
            self._kill()  # it died while idle, which is not the next trial's fault
        with self._lock:
            if self._closed:
                raise EOFError
            if self._process:
                return self._process
            self._channel, theirs = multiprocessing.Pipe()
            with theirs:
                end = theirs.fileno()
                process = self._process = start_child(
                    __name__, str(end), env=self._env, pass_fds=[end], cwd=self._directory
                )
        self._channel.send_bytes(self._packed_train)
        return process

    def _kill(self, grace: float = 0.0) -> int | None:
        """End the process and its children, and give its exit code."""
        with self._lock:
            process, self._process = self._process, None
            if process is None:
                return None
            deadline = time.monotonic() + grace
            while process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            kill_child(process)
            return int(process.returncode)


def _describe_death(code: int | None, broken: Exception) -> str:
    if code is None:
        return f"the worker process could not be started: {broken!r}"
    if code == -signal.SIGKILL:
        return "the worker process was killed (SIGKILL), most likely for running out of memory"
    how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
    return f"the worker process crashed ({how})"


def main() -> None:
    """The worker process itself."""
    threading.Thread(target=_die_with_driver, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a stray input() must not wait on our pipe
    if sys.platform == "linux":
        multiprocessing.set_start_method("fork")  # DataLoader workers can then use any dataset
    channel = Connection(int(sys.argv[1]))
    packed_train, train, home = channel.recv_bytes(), None, os.getcwd()
    while True:
        try:
            ticket: Ticket = channel.recv()
        except EOFError:
            return
        try:
            if train is None:
                train, packed_train = pickle.loads(packed_train), b""
            if ticket.mlflow_run:
                import mlflow  # noqa: F401  (slow, so before the trial's clock starts)
            channel.send("began")
            ending = run_trial(train, ticket, lambda _, epoch, value: channel.send((epoch, value)))
        except BaseException:
            ending = Ending(ticket.number, "failed", error=traceback.format_exc())
        os.chdir(home)
        sys.stdout.flush()
        sys.stderr.flush()
        channel.send(ending)


def _die_with_driver(pipe: int) -> None:
    if sys.platform == "linux":
        # Also have the kernel do it, for a trial stuck in code that never releases the GIL:
        # when the pipe closes, it sends this process group SIGKILL in place of SIGIO.
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    os.read(pipe, 1)
    os.killpg(0, signal.SIGKILL)
