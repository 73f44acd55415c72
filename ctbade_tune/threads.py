"""These functions count the usable cores, and control the threads of BLAS and OpenMP."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# OpenMP's threads spin between operators, which is ruinous beside any other busy process. A spin
# of some microseconds keeps most of what it gains on an idle machine.
_BRIEF_SPINNING = {"OMP_WAIT_POLICY": "PASSIVE", "GOMP_SPINCOUNT": "15000"}


def brief_spinning(env: Mapping[str, str]) -> dict[str, str]:
    """Return the environment variables that shorten OpenMP's spinning in our own processes.

    The dict is empty if the user has already set either of them in `env`.
    """
    return {} if _BRIEF_SPINNING.keys() & env.keys() else _BRIEF_SPINNING


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context manager that limits BLAS to one thread.

    One thread is faster on the surrogate's small matrices, and rounds the same way on any number of
    cores.
    """
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limit


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
