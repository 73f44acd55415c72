"""This module holds a worker process's main loop, and the driver's handle on that process.

This is not a loky or `concurrent.futures` pool because those have no channel for a running
trial's reports, cannot start inside Dask's daemonic workers, and leave helper processes behind.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from ctbade_tune.children import kill_child, start_child
from ctbade_tune.core.records import Curve
from ctbade_tune.core.tracebacks import blames_device
from ctbade_tune.study.executors.allocator import keep_freed_blocks, return_freed_blocks
from ctbade_tune.study.executors.devices import as_own_job, device_works
from ctbade_tune.study.executors.running import run_trial
from ctbade_tune.study.executors.snapshot import ProcessSnapshot
from ctbade_tune.study.trainer.protocol import Trainer
from ctbade_tune.study.trial import OnReport, TrialOutcome, TrialRequest, put_report

_POLL_SECONDS = 0.1
# A process is replaced after this many failures in a row, even if no error names the device.
_FAILURES_TO_REPLACE = 2
_SECONDS_FOR_DRIVER_TO_FOLLOW = 2.0


class Job(NamedTuple):
    """A job is the pickled trainer and the driver's settings, which a worker gets once."""

    packed_train: bytes
    snapshot: ProcessSnapshot


class Worker:
    """A worker runs one trial at a time, in a process that starts on demand and after a crash.

    Only the first process of a worker with an empty `name` continues the driver's random streams.
    The others get streams of their own.
    """

    def __init__(self, job: Job, env: Mapping[str, str], timeout: float | None, name: str) -> None:
        self._job, self.env, self._timeout, self._name = job, env, timeout, name
        self._starts = 0
        self._process: Any = None
        self._failures = 0  # in a row, in this process
        self._closed = threading.Event()
        self._lock = threading.Lock()

    def run(self, request: TrialRequest, on_report: OnReport) -> TrialOutcome:
        """Run the trial and return its outcome, even if it times out or its process dies."""
        curve: Curve = []
        metrics: dict[str, float] = {}
        began = None  # starting the process does not count toward the timeout
        try:
            process = self._ensure_process()
            self._channel.send(request)
            while not (began and self._timeout and time.monotonic() - began > self._timeout):
                if not self._channel.poll(_POLL_SECONDS):
                    # The trial's own children may hold the channel open after it has died.
                    if process.poll() is not None:
                        raise EOFError
                    continue
                message = self._channel.recv()
                if isinstance(message, TrialOutcome):
                    self._replace_if_unhealthy(message)
                    return message
                if message == "began":
                    began = time.monotonic()
                elif message == "spoiled":
                    self._failures = _FAILURES_TO_REPLACE
                elif isinstance(message, dict):
                    metrics |= message
                else:
                    put_report(curve, *message)
                    on_report(request.number, *message)
            self._kill()
            error = f"the trial timed out: it passed trial_timeout={self._timeout} seconds"
        except (EOFError, OSError) as broken:
            code = self._kill(grace=1.0)
            if code in (-signal.SIGTERM, -signal.SIGINT, 128 + signal.SIGTERM):
                # When a job ends, every process is signalled. Wait for the driver to stop too, so
                # that the trial counts as interrupted rather than failed.
                self._closed.wait(_SECONDS_FOR_DRIVER_TO_FOLLOW)
            error = _describe_death(code, broken)
        duration = time.monotonic() - began if began else 0.0
        return TrialOutcome(request.number, "failed", None, curve, error, duration, metrics)

    def _replace_if_unhealthy(self, outcome: TrialOutcome) -> None:
        """Kill the process after a device error or repeated failures, so that a new one starts.

        A dead CUDA context, or memory that is never freed, would fail every later trial.
        """
        self._failures = self._failures + 1 if outcome.state == "failed" else 0
        if self._failures >= _FAILURES_TO_REPLACE or blames_device(outcome.error or ""):
            self._kill()

    def close(self) -> None:
        """Kill the process for good. Any thread may call this, and a blocked `run` returns."""
        self._closed.set()
        self._kill()

    def _ensure_process(self) -> Any:
        if (idle := self._process) and idle.poll() is not None:
            self._kill()  # it died while idle, which is not the next trial's fault
        with self._lock:
            if self._closed.is_set():
                raise EOFError
            if self._process:
                return self._process
            self._failures = 0
            self._channel, theirs = multiprocessing.Pipe()
            with theirs:
                end, snapshot = theirs.fileno(), self._job.snapshot
                process = self._process = start_child(
                    __name__,
                    str(end),
                    env=as_own_job(self.env),
                    path=snapshot.path,
                    flags=snapshot.flags,
                    pass_fds=[end],
                    cwd=snapshot.folder,
                )
        self._channel.send((snapshot, self._name + "+" * self._starts))
        self._starts += 1
        self._channel.send_bytes(self._job.packed_train)
        return process

    def _kill(self, grace: float = 0.0) -> int | None:
        """Kill the process and its children, and return its exit code, or None if none runs.

        The process first gets `grace` seconds to exit by itself.
        """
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
    """Run trials for the driver until it dies. This is the worker process's entry point."""
    threading.Thread(target=_die_with_driver, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a stray input() must not wait on our pipe
    keep_freed_blocks()
    _serve(Connection(int(sys.argv[1])))


@contextmanager
def _dying_if_channel_closes() -> Iterator[None]:
    """Kill this process group if the channel to the driver closes inside the block.

    A killed driver's channel may close before the pipe that `_die_with_driver` watches.
    """
    try:
        yield
    except (EOFError, OSError) as error:
        # A channel that closes in the middle of a message raises an OSError without an errno.
        if isinstance(error, ConnectionError) or getattr(error, "errno", None) is None:
            os.killpg(0, signal.SIGKILL)
        raise


def _serve(channel: Connection) -> None:
    with _dying_if_channel_closes():
        snapshot, salt = channel.recv()
        packed = channel.recv_bytes()
    trainer: Trainer | None = None
    sending = threading.Lock()  # a trial may log from several threads

    def send(message: object) -> None:
        with sending, _dying_if_channel_closes():
            channel.send(message)

    while True:
        with _dying_if_channel_closes():
            request: TrialRequest = channel.recv()
        try:
            if trainer is None:
                trainer, packed = snapshot.load(packed, salt), b""
            if request.mlflow_run:
                import mlflow  # noqa: F401  (slow, so before the trial's clock starts)
            trainer.compute_shared_inputs()  # outside the trial's clock too
            send("began")
            train = trainer.training_function
            outcome = run_trial(train, request, lambda _, *report: send(report), send)
        except BaseException:
            outcome = TrialOutcome(request.number, "failed", error=traceback.format_exc())
        os.chdir(snapshot.folder)
        sys.stdout.flush()
        sys.stderr.flush()
        if outcome.state == "failed" and not device_works():
            send("spoiled")
        send(outcome)
        return_freed_blocks()


def _die_with_driver(pipe: int) -> None:
    """Wait until the driver's pipe closes, and then kill this process group."""
    if sys.platform == "linux":
        # Also have the kernel do it, for a trial stuck in code that never releases the GIL:
        # when the pipe closes, it sends this process group SIGKILL in place of SIGIO.
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    os.read(pipe, 1)
    os.killpg(0, signal.SIGKILL)
