"""glibc's allocator in our own processes: the workers and the command. A host's is left alone.

It gives each block over 32 MB back to the system when freed. A training step frees such tensors
and asks for them again, and then spends half of its time on page faults.
"""

from __future__ import annotations

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT = 2**30


def keep_freed_blocks() -> None:
    """Unless the user has set the allocator up."""
    chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    # An old glibc refuses the first, and would be slower with the second alone.
    if not chosen and (libc := _glibc()) and libc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT):
        libc.mallopt(_TRIM_THRESHOLD, _LARGEST_KEPT)


def return_freed_blocks() -> None:
    """After a trial, so that a large one leaves no large process behind."""
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
