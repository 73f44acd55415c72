"""One worker process, seen from both sides.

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
_FAILURES_TO_REPLACE = 2  # even if no error names the device
_SECONDS_FOR_DRIVER_TO_FOLLOW = 2.0


class Job(NamedTuple):
    packed_train: bytes
    snapshot: ProcessSnapshot


class Worker:
    """Runs one trial at a time. Its process starts when needed, and again after a crash.

    Only the first process of a worker with no `name` goes on with the driver's random streams.
    """

    def __init__(self, job: Job, env: Mapping[str, str], timeout: float | None, name: str) -> None:
        self._job, self.env, self._timeout, self._name = job, env, timeout, name
        self._starts = 0
        self._process: Any = None
        self._failures = 0  # in a row, in this process
        self._closed = threading.Event()
        self._lock = threading.Lock()

    def run(self, ticket: TrialRequest, on_report: OnReport) -> TrialOutcome:
        """Block until the trial ends, in whichever way."""
        curve: Curve = []
        metrics: dict[str, float] = {}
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
                if isinstance(message, TrialOutcome):
                    self._replace_if_spoiled(message)
                    return message
                if message == "began":
                    began = time.monotonic()
                elif message == "spoiled":
                    self._failures = _FAILURES_TO_REPLACE
                elif isinstance(message, dict):
                    metrics |= message
                else:
                    put_report(curve, *message)
                    on_report(ticket.number, *message)
            self._kill()
            error = f"the trial timed out: it passed trial_timeout={self._timeout} seconds"
        except (EOFError, OSError) as broken:
            code = self._kill(grace=1.0)
            if code in (-signal.SIGTERM, -signal.SIGINT, 128 + signal.SIGTERM):
                # A job's end signals every process. Then the trial is interrupted, and not failed.
                self._closed.wait(_SECONDS_FOR_DRIVER_TO_FOLLOW)
            error = _describe_death(code, broken)
        duration = time.monotonic() - began if began else 0.0
        return TrialOutcome(ticket.number, "failed", None, curve, error, duration, metrics)

    def _replace_if_spoiled(self, ending: TrialOutcome) -> None:
        """A dead CUDA context, or memory that is never freed, would fail every later trial."""
        self._failures = self._failures + 1 if ending.state == "failed" else 0
        if self._failures >= _FAILURES_TO_REPLACE or blames_device(ending.error or ""):
            self._kill()

    def close(self) -> None:
        """Any thread may call this; a `run` under way then returns."""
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
    keep_freed_blocks()
    _serve(Connection(int(sys.argv[1])))


@contextmanager
def _dying_if_channel_closes() -> Iterator[None]:
    """A killed driver's channel may close before the pipe that `_die_with_driver` watches."""
    try:
        yield
    except (EOFError, OSError) as error:
        # An end in the middle of a message is an OSError without a number.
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
            ticket: TrialRequest = channel.recv()
        try:
            if trainer is None:
                trainer, packed = snapshot.load(packed, salt), b""
            if ticket.mlflow_run:
                import mlflow  # noqa: F401  (slow, so before the trial's clock starts)
            trainer.compute_shared_inputs()  # outside the trial's clock too
            send("began")
            train = trainer.training_function
            ending = run_trial(train, ticket, lambda _, *report: send(report), send)
        except BaseException:
            ending = TrialOutcome(ticket.number, "failed", error=traceback.format_exc())
        os.chdir(snapshot.folder)
        sys.stdout.flush()
        sys.stderr.flush()
        if ending.state == "failed" and not device_works():
            send("spoiled")
        send(ending)
        return_freed_blocks()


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
