"""A cache's temporary folder is cleared up by the next process if its owner was killed."""

from __future__ import annotations

import shutil
import socket
import weakref
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from ctbade_tune.files import TemporaryFolder

_LOCK = "owner.lock"


class ScratchFolder(TemporaryFolder):
    """The owner of this temporary folder holds a lock in it, which is freed when it dies."""

    def __init__(self) -> None:
        super().__init__()
        # A lock may not reach another machine that shares the disk, so each clears only its own.
        mark = f"made-on-{quote(socket.gethostname(), safe='')}"
        for found in self.path.parent.glob(f"ctbade-*/{mark}"):
            _remove_if_abandoned(found.parent)
        with suppress(OSError, NotImplementedError):  # Without locks it is an ordinary folder.
            lock = FileLock(self.path / _LOCK, thread_local=False)
            lock.acquire()
            weakref.finalize(self, _let_go, [lock])
            (self.path / mark).touch()


def _let_go(held: list[FileLock]) -> None:
    held.clear()


def _remove_if_abandoned(folder: Path) -> None:
    with suppress(OSError):  # A timeout is one too, and says that the owner lives.
        with FileLock(folder / _LOCK, timeout=0):
            pass
        shutil.rmtree(folder, ignore_errors=True)
