"""A running trial's outbox: what waits on the disk for the mirror to take to MLflow."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

CURVE = "curve.jsonl"  # [epoch, value], written by the driver
LOGGED = "logged.jsonl"  # the user's metrics, params and tags, written where the trial runs
ARTIFACTS = "artifacts"


def outbox_of(run_dir: Path, number: int) -> Path:
    return run_dir / "outbox" / f"{number:04d}"


def post(path: Path, entry: Any) -> None:
    with suppress(OSError):  # tracking never ends a trial
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")


def read_on(path: Path, offset: int) -> tuple[list[Any], int]:
    """The whole entries after `offset`, and the offset after them."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            whole = file.read().rpartition(b"\n")
    except FileNotFoundError:
        return [], offset
    entries = []
    for line in whole[0].splitlines():
        with suppress(ValueError):
            entries.append(json.loads(line))
    return entries, offset + len(whole[0]) + len(whole[1])
