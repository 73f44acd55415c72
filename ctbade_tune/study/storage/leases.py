"""Leases tell which processes of a shared study are alive, without comparing any two clocks.

Each process holds a lock on a file of its own, which the system frees when it dies. A frozen one
keeps its lock, so each also counts up in a second file. The others give it up once they have
watched that count stand still for a minute.
"""

from __future__ import annotations

import os
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from filelock import Timeout

from ctbade_tune.study.storage.locks import is_held, lock_at

LEASE_SECONDS, BEAT_SECONDS = 60.0, 2.0
_FOLDER = "owners"
_TRUSTED_SECONDS = 0.5  # A lock that was seen to be held is not probed again for this long.


def live_owners(run_dir: Path) -> list[str]:
    """Return the processes that hold their locks, and clear the others' files away.

    The caller holds the journal's lock, so that no two probes can be taken for an owner.
    """
    names = [path.stem for path in (run_dir / _FOLDER).glob("*.lock")]
    return [name for name in names if _holds_its_lock(run_dir / _FOLDER, name)]


def _holds_its_lock(folder: Path, owner: str) -> bool:
    if (lock := folder / f"{_plain(owner)}.lock").exists() and is_held(lock):
        return True
    for path in lock, lock.with_suffix(".beat"):
        with suppress(OSError):
            path.unlink()
    return False


def _plain(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name, flags=re.ASCII)


class Lease:
    """This is one process's lease, and its view of the others'. Use it under the journal's lock."""

    def __init__(self, run_dir: Path) -> None:
        self._run_dir, self._folder = run_dir, run_dir / _FOLDER
        self._folder.mkdir(exist_ok=True)
        self.owner = f"{_plain(socket.gethostname())[:40]}-{os.getpid()}-{uuid.uuid4().hex[:6]}"
        self._lock = lock_at(self._folder / f"{self.owner}.lock")
        self._lock.acquire()
        self._watch = lock_at(run_dir / "watch.lock")
        self._counts: dict[str, tuple[str, float]] = {}  # each count, and how long it has stood
        self._seen_alive: dict[str, float] = {}
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="ctbade-lease", daemon=True)
        self._thread.start()

    def is_alive(self, owner: str | None) -> bool:
        if owner is None or self._counts.get(owner, ("", 0))[1] >= LEASE_SECONDS:
            return False
        if time.monotonic() - self._seen_alive.get(owner, -_TRUSTED_SECONDS) >= _TRUSTED_SECONDS:
            if not _holds_its_lock(self._folder, owner):
                return False
            self._seen_alive[owner] = time.monotonic()
        return True

    def peers(self) -> list[str]:
        others = (owner for owner in live_owners(self._run_dir) if owner != self.owner)
        return list(filter(self.is_alive, others))

    def keeps_watch(self) -> bool:
        """Return whether this is the one idle process that stays, in case a busy one dies."""
        with suppress(Timeout):
            if not self._watch.is_locked:
                self._watch.acquire()
        return self._watch.is_locked

    def end_watch(self) -> None:
        self._watch.release(force=True)

    def release(self) -> None:
        self._ended.set()
        self._thread.join(BEAT_SECONDS)
        self.end_watch()
        self._lock.release()
        _holds_its_lock(self._folder, self.owner)

    def _beat(self) -> None:
        count, last = 0, time.monotonic()
        while not self._ended.is_set():
            count, now = count + 1, time.monotonic()
            # If this process was frozen too, as in a suspended job, that time is no evidence.
            watched, last = min(now - last, 2 * BEAT_SECONDS), now
            with suppress(OSError):
                (self._folder / f"{self.owner}.beat").write_text(str(count))
                self._counts = {
                    path.stem: self._count_of(path.stem, watched)
                    for path in self._folder.glob("*.lock")
                    if path.stem != self.owner
                }
            self._ended.wait(BEAT_SECONDS)

    def _count_of(self, owner: str, watched: float) -> tuple[str, float]:
        before, silence = self._counts.get(owner, ("", 0.0))
        with suppress(OSError):
            if (now := (self._folder / f"{owner}.beat").read_text()) not in (before, ""):
                return now, 0.0
        return before, silence + watched
