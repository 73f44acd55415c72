"""These helpers write files that are whole or absent, whenever the process is killed."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# How file systems that cannot flush say so, as SMB mounts do for folders.
_CANNOT_FLUSH = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF}
DISK_FULL = errno.ENOSPC, errno.EDQUOT
WORKER_SCRATCH = "CTBADE_WORKER_SCRATCH"  # A Dask worker removes this folder after a study.


def flush_descriptor(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise


def flush_to_disk(path: Path) -> None:
    """Flush one file, or one folder's list of names where the system allows it."""
    with suppress(PermissionError, FileNotFoundError):
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            flush_descriptor(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        flush_to_disk(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> Path:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
    return path


def check_room(folder: Path, needed: int, content: str, cure: str) -> None:
    """Refuse a file that has no room, since a write to its mapping would kill the process."""
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            errno.ENOSPC,
            f"{content} needs {needed / 1e6:,.0f} MB, and {folder} has {free / 1e6:,.0f} MB free; "
            f"{cure}",
        )


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctbade_tune"
    return Path(os.environ.get("CTBADE_CACHE") or usual)


class TemporaryFolder:
    """This folder lasts as long as this object. A copy of the object owns nothing."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="ctbade-"))
        weakref.finalize(self, _remove_if_ours, self.path, os.getpid())

    def on_this_machine(self) -> Path:
        """Return the folder, or its stand-in if this object was copied to a Dask worker."""
        scratch = os.environ.get(WORKER_SCRATCH)
        path = Path(scratch, self.path.name) if scratch and not self.path.exists() else self.path
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path


def _remove_if_ours(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child also runs finalizers.
        shutil.rmtree(path, ignore_errors=True)
