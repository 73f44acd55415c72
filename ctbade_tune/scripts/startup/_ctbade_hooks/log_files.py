"""This hook copies what a script writes to its log files to the trial.

The files themselves could not tell whose rows are whose, where several trials share one.
"""

from __future__ import annotations

import builtins
import io
import os

from .channel import open_stream

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_FORMATS = dict.fromkeys([".csv", ".tsv"], "csv")
_FORMATS.update(dict.fromkeys([".jsonl", ".ndjson", ".json", ".txt", ".log"], "jsonl"))


def format_of(path: str) -> str | None:
    """Return the format of scores that a file of this name may hold, or None."""
    name = os.path.basename(path).lower()
    return "tensorboard" if ".tfevents." in name else _FORMATS.get(os.path.splitext(name)[1])


class _Open:
    """This stands in for `open`. A function would become a method where a class stores it."""

    __name__ = "open"

    def __init__(self) -> None:
        self.__wrapped__, self.__module__ = builtins.open, "builtins"

    def __call__(self, file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        opened = self.__wrapped__(file, mode, *args, **kwargs)
        if "r" not in mode and not isinstance(file, int) and format_of(path := os.fsdecode(file)):
            _copy_writes(opened, os.path.realpath(path), "a" in mode)
        return opened

    def __reduce__(self) -> str:
        return "open"


def patch_open() -> None:
    builtins.open = io.open = _Open()


def _copy_writes(file: Any, path: str, appends: bool) -> None:
    """Give the file object a `write` that also sends the data, until the trial has had enough."""
    stream, write, close = open_stream("file", path=path, appends=appends), file.write, file.close

    def restore() -> None:
        stream.close()
        for name in "write", "close":
            vars(file).pop(name, None)

    def write_and_send(data: Any) -> Any:
        count = write(data)
        # These methods form a cycle with the file, which delays the flush of one left unclosed.
        file.flush()
        if not stream.send(data.encode(errors="replace") if isinstance(data, str) else data):
            restore()
        return count

    def restore_and_close() -> None:
        restore()
        close()

    file.write, file.close = write_and_send, restore_and_close
