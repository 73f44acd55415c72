"""The mirror runs in this process, beside the driver.

In a process of its own, MLflow's time-outs can be short without touching the host's, a hung
request can be killed, and the work does not compete with training for the interpreter.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from filelock import BaseFileLock, Timeout

from ctbade_tune.study.storage.locks import mirror_lock
from ctbade_tune.study.tracking.messages import CaughtUp, Done, Following, Message, Outage, encode
from ctbade_tune.study.tracking.text import describe_failure

CLOSE = b"c"
LEAVE = b"l"  # Other processes go on with the study.
WAKE = b"w"
_FIRST_TIMEOUT, _LONGEST_TIMEOUT = 3, 120
_SECONDS_BETWEEN_TRIES = 0.2
_MIRROR = "ctbade_tune.study.tracking.mirror"


def limit_requests(seconds: int) -> None:
    """Set MLflow's request timeout and turn its retries off, for the whole process.

    Call this only in a process of our own. The mirror retries by itself, after reading what did
    arrive.
    """
    os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"
    os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] = str(seconds)


def main() -> None:
    """Mirror the study until the driver closes it, retrying after each outage."""
    run_dir, shared = Path(sys.argv[1]), "shared" in sys.argv[2:]
    commands, to_driver = os.dup(0), os.fdopen(os.dup(1), "w", buffering=1)
    # Point standard input and output away from our pipes. MLflow prints links of its own. On
    # Windows, loading a library such as NumPy hangs while a thread waits on standard input, which
    # is also why the imports come before the listener starts.
    for stream, mode in [(0, os.O_RDONLY), (1, os.O_WRONLY)]:
        os.dup2(os.open(os.devnull, mode), stream)
    if not shared:  # Most processes of a shared study never need MLflow here.
        import_module(_MIRROR)
    woken, closing, leaving = threading.Event(), threading.Event(), threading.Event()
    threading.Thread(target=_listen, args=(commands, woken, closing, leaving), daemon=True).start()

    def announce(message: Message) -> None:
        print(encode(message), file=to_driver)

    woken.wait()  # until the driver has recorded where the runs go
    mirror, failures, unsure = None, 0, False
    lock = mirror_lock(run_dir)
    while shared and not _acquired(lock):
        announce(Following())
        if leaving.is_set():
            announce(Done())
            return
    from ctbade_tune.study.tracking.mirror import Mirror

    with lock:
        while True:
            if leaving.is_set():  # Another process takes the mirror over.
                announce(Done())
                return
            last_try = closing.is_set()
            woken.clear()
            try:
                # The timeout starts short, to notice a hung server, and grows to suit a slow one.
                limit_requests(min(_FIRST_TIMEOUT * 2**failures, _LONGEST_TIMEOUT))
                # A request that timed out may have succeeded since, so reread MLflow at the end.
                if mirror is None or (last_try and unsure):
                    mirror = Mirror(run_dir, announce)
                if last_try:
                    limit_requests(_LONGEST_TIMEOUT)  # the driver decides how long to wait
                    mirror.finish()
                    announce(Done())
                    return
                mirror.update()
                announce(CaughtUp())
                failures = 0
                woken.wait(1.0)
            except Exception as error:
                mirror, failures, unsure = None, failures + 1, True
                announce(Outage(describe_failure(error), failures > 1))
                if last_try and failures > 2:
                    return
                time.sleep(0.2)
                closing.wait(min(2 ** (failures - 2), 10) if failures > 1 else 0)


def _acquired(lock: BaseFileLock) -> bool:
    with suppress(Timeout):
        lock.acquire(timeout=_SECONDS_BETWEEN_TRIES)
    return lock.is_locked


def _listen(
    pipe: int, woken: threading.Event, closing: threading.Event, leaving: threading.Event
) -> None:
    while commands := os.read(pipe, 4096):
        if CLOSE in commands:
            closing.set()
        if LEAVE in commands:
            leaving.set()
        woken.set()
    os._exit(1)  # the driver has died
