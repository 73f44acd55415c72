"""These locks guard the run folder.

The system frees one when its holder dies, so none is ever stale.
"""

from __future__ import annotations

import os
import weakref
from pathlib import Path
from typing import Any

import filelock

_locks: weakref.WeakSet[Any] = weakref.WeakSet()


def driver_lock(run_dir: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(run_dir / "driver.lock", timeout=0, thread_local=False)
    _locks.add(lock)
    return lock


def mirror_lock(run_dir: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(run_dir / "mlflow.lock")


def is_held_here(run_dir: Path) -> bool:
    """Return whether this process holds the driver's lock on `run_dir`."""
    folders = [Path(lock.lock_file).parent.resolve() for lock in _locks if lock.is_locked]
    return run_dir.resolve() in folders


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
