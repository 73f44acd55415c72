"""This machine's cores, and keeping linear algebra to one of them."""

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
    """What to add to the environment of a process of ours, unless the user has chosen."""
    return {} if _BRIEF_SPINNING.keys() & env.keys() else _BRIEF_SPINNING


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """It is faster on the surrogate's small matrices, and rounds alike on any number of cores."""
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limit


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
