"""A spool is a side file of JSON lines, which one process appends to while another reads.

Spools carry data whose loss is tolerable. The journal carries what must not be lost.
"""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any


def post(path: Path, entry: Any) -> None:
    """Append an entry to the spool, ignoring any failure to write."""
    with suppress(OSError):  # a side file never ends a trial
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab", buffering=0) as file:
            # The first line break keeps this entry apart from one that a kill has torn.
            file.write(f"\n{json.dumps(entry)}\n".encode())


def read_from(path: Path, offset: int = 0) -> tuple[list[Any], int]:
    """Return the complete entries after `offset`, and the offset at which to read next."""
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
