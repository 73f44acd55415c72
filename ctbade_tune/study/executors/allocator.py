"""These functions tune glibc's allocator in our own processes: the workers and the command.

A host program's allocator is left alone. By default glibc returns each block over 32 MB to the
system when it is freed. A training step frees such tensors and asks for them again, and then spends
half of its time on page faults.
"""

from __future__ import annotations

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT = 2**30


def keep_freed_blocks() -> None:
    """Make glibc keep large freed blocks for reuse, unless the user has configured it."""
    chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    # An old glibc refuses the first setting, and would be slower with the second alone.
    if not chosen and (libc := _glibc()) and libc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT):
        libc.mallopt(_TRIM_THRESHOLD, _LARGEST_KEPT)


def return_freed_blocks() -> None:
    """Return freed memory to the system, so that a large trial leaves no large process."""
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
