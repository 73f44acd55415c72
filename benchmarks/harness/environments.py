"""Peers that pin other versions of our libraries get virtual environments of their own."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

from filelock import FileLock

from benchmarks.harness.paths import CACHE


def python_with(name: str, *installs: tuple[str, ...]) -> Path:
    """Return the Python of that environment, after a `pip install` of each tuple on first use."""
    python = CACHE / "environments" / name / "bin" / "python"
    python.parents[2].mkdir(parents=True, exist_ok=True)
    with FileLock(python.parents[2] / f"{name}.lock"):
        if not (ready := python.with_name("ready")).exists():
            subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
            for arguments in installs:
                subprocess.run([python, "-m", "pip", "install", "--quiet", *arguments], check=True)
            ready.touch()
    return python
