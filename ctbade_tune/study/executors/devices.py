"""Dividing a machine's cores and GPUs among workers."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys

from ctbade_tune.threads import usable_cores

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def visible_gpus() -> list[str]:
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in listed.split(",") if name.strip()]
    if not (program := shutil.which("nvidia-smi")):
        return []
    try:
        listing = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    count = sum(line.startswith("GPU ") for line in listing.splitlines())
    return [str(index) for index in range(count)]


def device_works() -> bool:
    """False once this process's CUDA context is dead, as it is after a device-side assert."""
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    try:
        if cuda and cuda.is_initialized():
            cuda.synchronize()
    except Exception:
        return False
    return True


def worker_environment(index: int, count: int, gpus: list[str], gpus_each: int) -> dict[str, str]:
    """The variables for worker `index` of `count`. A lower thread limit that is set stays."""
    share = max(usable_cores() // count, 1)
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        share = min(share, max(int(limit), 1))
    env = dict.fromkeys(_THREAD_VARIABLES, str(share))
    if gpus:
        turns = range(index * gpus_each, index * gpus_each + min(gpus_each, len(gpus)))
        env["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[turn % len(gpus)] for turn in turns)
    return env
