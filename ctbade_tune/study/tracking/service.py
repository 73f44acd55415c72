"""The process in which the mirror runs beside a driver.

In a process of its own, MLflow's time-outs can be short without touching the host's, a hung
request can be killed, and the work does not compete with training for the interpreter.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from pathlib import Path

from ctbade_tune.study.storage.locks import mirror_lock
from ctbade_tune.study.tracking.messages import Done, Level, Message, Outage, encode
from ctbade_tune.study.tracking.text import describe_failure

CLOSE = b"c"
WAKE = b"w"
_FIRST_TIMEOUT, _LONGEST_TIMEOUT = 3, 120


def limit_requests(seconds: int) -> None:
    """Only for a process of our own. We retry ourselves, after reading what did arrive."""
    os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"
    os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] = str(seconds)


def main() -> None:
    run_dir = Path(sys.argv[1])
    orders, news = os.dup(0), os.fdopen(os.dup(1), "w", buffering=1)
    # MLflow prints links of its own. And on Windows, loading a library such as NumPy hangs while
    # a thread waits on standard input: so that is not our pipe, and the imports come first.
    for stream, mode in [(0, os.O_RDONLY), (1, os.O_WRONLY)]:
        os.dup2(os.open(os.devnull, mode), stream)
    from ctbade_tune.study.tracking.mirror import Mirror

    woken, closing = threading.Event(), threading.Event()
    threading.Thread(target=_listen, args=(orders, woken, closing), daemon=True).start()

    def announce(message: Message) -> None:
        print(encode(message), file=news)

    woken.wait()  # until the driver has recorded where the runs go
    mirror, failures, unsure = None, 0, False
    with mirror_lock(run_dir):
        while True:
            last_try = closing.is_set()
            woken.clear()
            try:
                # Brief at first, to notice a hung server; longer each time, to suit a slow one.
                limit_requests(min(_FIRST_TIMEOUT * 2**failures, _LONGEST_TIMEOUT))
                # A request that timed out may have been carried out since: look again at the end.
                if mirror is None or (last_try and unsure):
                    mirror = Mirror(run_dir, announce)
                if last_try:
                    limit_requests(_LONGEST_TIMEOUT)  # the driver decides how long to wait
                    mirror.finish()
                    announce(Done())
                    return
                mirror.update()
                announce(Level())
                failures = 0
                woken.wait(1.0)
            except Exception as error:
                mirror, failures, unsure = None, failures + 1, True
                announce(Outage(describe_failure(error), failures > 1))
                if last_try and failures > 2:
                    return
                time.sleep(0.2)
                closing.wait(min(2 ** (failures - 2), 10) if failures > 1 else 0)


def _listen(pipe: int, woken: threading.Event, closing: threading.Event) -> None:
    while orders := os.read(pipe, 4096):
        if CLOSE in orders:
            closing.set()
        woken.set()
    os._exit(1)  # the driver has died
