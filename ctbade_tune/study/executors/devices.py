"""These functions divide a machine's cores and GPUs among workers."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping

from ctbade_tune.threads import usable_cores

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_RANK_VARIABLES = re.compile(
    r"SLURM_(NTASKS|NTASKS_PER_NODE|NPROCS|PROCID|LOCALID|NODEID|STEP_NUM_TASKS)"
    r"|(LOCAL_|GROUP_|NODE_)?(RANK|WORLD_SIZE)|OMPI_COMM_WORLD_\w+|PMI_(RANK|SIZE)"
    r"|TORCHELASTIC_\w+"
)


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
    """Return False if this process's CUDA context is dead, as after a device-side assert."""
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    try:
        if cuda and cuda.is_initialized():
            cuda.synchronize()
    except Exception:
        return False
    return True


def cores_per_trial(count: int, limit: str | None) -> int:
    """Return the cores that each of `count` concurrent trials may use.

    If `limit`, the value of OMP_NUM_THREADS, is lower, it is kept.
    """
    share = max(usable_cores() // count, 1)
    return min(share, max(int(limit), 1)) if limit and limit.isdigit() else share


def thread_environment(cores: int) -> dict[str, str]:
    return dict.fromkeys(THREAD_VARIABLES, str(cores))


def gpu_environment(index: int, gpus: list[str], gpus_per_trial: int) -> dict[str, str]:
    """Return CUDA_VISIBLE_DEVICES for slot `index`. A machine's slots take its GPUs in turn."""
    turns = range(index * gpus_per_trial, index * gpus_per_trial + min(gpus_per_trial, len(gpus)))
    return (
        {"CUDA_VISIBLE_DEVICES": ",".join(gpus[turn % len(gpus)] for turn in turns)} if gpus else {}
    )


def as_own_job(env: Mapping[str, str]) -> dict[str, str]:
    """Return the environment without the rank variables of torchrun, Slurm and MPI.

    With them, a trial would take itself for one rank of the job that hosts the study.
    """
    return {name: value for name, value in env.items() if not _RANK_VARIABLES.fullmatch(name)}
