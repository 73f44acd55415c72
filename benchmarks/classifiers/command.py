"""This runs the command `images` in a process of its own, and measures it."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple


class Measured(NamedTuple):
    metrics: dict[str, Any]
    seconds: float
    peak_gib: float


def run_images(folder: Path, *arguments: object) -> Measured:
    """Run a new job in `folder`/run. It starts with an empty cache, so it decodes every file."""
    for name in "run", "cache":
        shutil.rmtree(folder / name, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    env = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    command = [sys.executable, "-m", "ctbade_tune", "images", *map(str, arguments), "--out", "run"]
    started = time.monotonic()
    process = subprocess.Popen(
        command, cwd=folder, env=env | {"CTBADE_CACHE": str(folder / "cache")}
    )
    usage, seconds = os.wait4(process.pid, 0)[2], time.monotonic() - started
    metrics = json.loads((folder / "run" / "metrics.json").read_text())
    return Measured(metrics, seconds, usage.ru_maxrss / 2**20)
