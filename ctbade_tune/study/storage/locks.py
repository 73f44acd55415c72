"""These locks guard the run folder.

The system frees one when its holder dies, so none is ever stale.
"""

from __future__ import annotations

import os
import weakref
from pathlib import Path
from typing import Any

import filelock

DRIVER_LOCK = "driver.lock"
_LOCAL_LOCKS = {"nolock", "local_lock=all", "local_lock=flock", "localflock"}

_locks: weakref.WeakSet[Any] = weakref.WeakSet()


def lock_at(path: Path, timeout: float = 0) -> filelock.BaseFileLock:
    """Return a lock that forked children leave to this process. By default it does not wait."""
    lock = filelock.FileLock(path, timeout=timeout, thread_local=False)
    _locks.add(lock)
    return lock


def is_held(path: Path) -> bool:
    try:
        with lock_at(path):
            return False
    except filelock.Timeout:
        return True


def driver_lock(run_dir: Path) -> filelock.BaseFileLock:
    return lock_at(run_dir / DRIVER_LOCK)


def mirror_lock(run_dir: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(run_dir / "mlflow.lock")


def is_held_here(run_dir: Path) -> bool:
    """Return whether this process holds the driver's lock on `run_dir`."""
    held = [Path(lock.lock_file).resolve() for lock in _locks if lock.is_locked]
    return (run_dir / DRIVER_LOCK).resolve() in held


def local_lock_option(folder: Path, mounts: Path = Path("/proc/mounts")) -> str | None:
    """Return the option by which the folder's network mount keeps its locks to one machine."""
    try:
        lines = [line.split() for line in mounts.read_text(errors="replace").splitlines()]
    except OSError:
        return None
    options = {Path(line[1].replace("\\040", " ")): line[3].split(",") for line in lines}
    folder = folder.resolve()
    own = next((options[place] for place in (folder, *folder.parents) if place in options), [])
    return next((option for option in own if option in _LOCAL_LOCKS), None)


def _leave_locks_to_parent() -> None:
    """Close a forked child's copies of the lock descriptors.

    Otherwise the child would hold a lock after the driver's death, or release it early.
    """
    for lock in _locks:
        if (descriptor := lock._context.lock_file_fd) is not None:
            lock._context.lock_file_fd = None
            os.close(descriptor)


# From version 4 on, filelock does this itself.
if hasattr(os, "register_at_fork") and filelock.__version__.startswith("3."):
    os.register_at_fork(after_in_child=_leave_locks_to_parent)
