"""This module refuses to run a search on every rank of a distributed job.

Each rank would propose its own parameters, and train the one shared model with them.
"""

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


def _rank_and_size(shared: bool) -> tuple[int, int]:
    group = sys.modules.get("torch.distributed")
    if group and group.is_available() and group.is_initialized():
        return group.get_rank(), group.get_world_size()
    rank = os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or "0"
    size = os.environ.get("WORLD_SIZE", "")
    # Use srun's variables. A batch script has SLURM_NTASKS too, but is a single process.
    if not size and not shared:
        rank, size = (os.environ.get(name, "") for name in ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"))
    return (int(rank), int(size)) if rank.isdigit() and size.isdigit() else (0, 1)


def refuse_a_search_on_every_rank(shared: bool = False) -> None:
    """Raise `StudyError` if a rank other than 0 of a distributed job starts a search.

    Such a rank leaves a marker file, by which rank 0 on the same machine learns to raise too. If no
    marker appears, rank 0 only warns. The tasks of `srun` may each join a `shared` study.
    """
    rank, size = _rank_and_size(shared)
    if size < 2:
        return
    job = [
        os.getppid(),
        *map(os.environ.get, ("MASTER_ADDR", "MASTER_PORT", "TORCHELASTIC_RUN_ID", "SLURM_JOB_ID")),
    ]
    marker = Path(tempfile.gettempdir(), f"ctbade-ranks-{zlib.crc32(repr(job).encode()):08x}")
    if rank:
        with suppress(OSError):
            marker.touch()
    elif not _wait_for_marker(marker):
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


def _wait_for_marker(marker: Path) -> bool:
    """Return whether a fresh marker file appears within a few seconds, and remove it."""
    deadline = time.monotonic() + _SECONDS_FOR_OTHER_RANKS
    while time.monotonic() < deadline:
        with suppress(OSError):
            age = time.time() - marker.stat().st_mtime
            marker.unlink()
            if age < _FRESH_SECONDS:
                return True
        time.sleep(0.05)
    return False
