"""A running trial's outbox: what waits on the disk for the mirror to take to MLflow."""

from __future__ import annotations

from pathlib import Path

CURVE = "curve.jsonl"  # [epoch, value], written by the driver
LOGGED = "logged.jsonl"  # the user's metrics, params and tags, written where the trial runs
ARTIFACTS = "artifacts"


def outbox_of(run_dir: Path, number: int) -> Path:
    return run_dir / "outbox" / f"{number:04d}"
