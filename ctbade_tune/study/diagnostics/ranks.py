"""Refusing a search on every rank of a distributed job: the ranks would train one model apart."""

from __future__ import annotations

import logging
import os
import sys
import tempfile
import time
import zlib
from contextlib import suppress
from pathlib import Path

from ctbade_tune.errors import StudyError

_SECONDS_FOR_OTHER_RANKS = 5.0
_FRESH_SECONDS = 30.0

_log = logging.getLogger("ctbade_tune")


def _rank_and_size() -> tuple[int, int]:
    group = sys.modules.get("torch.distributed")
    if group and group.is_available() and group.is_initialized():
        return group.get_rank(), group.get_world_size()
    rank = os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or "0"
    size = os.environ.get("WORLD_SIZE", "")
    if not size:  # under srun; a batch script has SLURM_NTASKS too, but is alone
        rank, size = (os.environ.get(n, "") for n in ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"))
    return (int(rank), int(size)) if rank.isdigit() and size.isdigit() else (0, 1)


def refuse_a_search_on_every_rank() -> None:
    """Rank 0 alone may search. It learns from a file that another rank on its machine has tried."""
    rank, size = _rank_and_size()
    if size < 2:
        return
    job = [
        os.getppid(),
        *map(os.environ.get, ("MASTER_ADDR", "MASTER_PORT", "TORCHELASTIC_RUN_ID", "SLURM_JOB_ID")),
    ]
    sign = Path(tempfile.gettempdir(), f"ctbade-ranks-{zlib.crc32(repr(job).encode()):08x}")
    if rank:
        with suppress(OSError):
            sign.touch()
    elif not _appears(sign):
        _log.warning(
            "this is rank 0 of %d. No other rank may search, and each needs rank 0's parameters; "
            "docs/recipes.md has a simpler way.",
            size,
        )
        return
    raise StudyError(
        f"this is rank {rank} of {size} in a distributed job (DDP, torchrun or srun), and every "
        "rank would search alone, training one model with different parameters. Start the script "
        "once, with plain python, and start the ranks in the training function: in Lightning by "
        "strategy='ddp_spawn', or use devices=1 and n_workers. See docs/recipes.md. For studies "
        "that are meant to be apart, unset WORLD_SIZE and SLURM_STEP_NUM_TASKS."
    )


def _appears(sign: Path) -> bool:
    deadline = time.monotonic() + _SECONDS_FOR_OTHER_RANKS
    while time.monotonic() < deadline:
        with suppress(OSError):
            age = time.time() - sign.stat().st_mtime
            sign.unlink()
            if age < _FRESH_SECONDS:
                return True
        time.sleep(0.05)
    return False
