"""This module splits a process's output into lines, and writes them to the trial's log."""

from __future__ import annotations

import codecs
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MOST_LOG_BYTES = 4_000_000
_HEAD_BYTES, _TAIL_BYTES, _TAIL_LINES, _LONGEST_LINE = 500_000, 1_500_000, 30, 100_000
_TERMINAL_CODE = re.compile(r"\x1b(\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(\x07|\x1b\\)|[@-_])")
_LINE_END = re.compile(r"(\r*\n|[\r\x08]+)")
_BAR = re.compile(r"\d%\||\d ?(it/s|s/it)\b|\d+/\d+ +(━|\[[=>.]{5})|━{5}")


class Line(NamedTuple):
    """This is one line of output, without terminal codes. `is_bar` marks a progress bar."""

    text: str
    is_bar: bool = False
    stays: bool = True  # False if the next one is drawn over it


class Lines:
    """This splits one stream into lines. The stream may arrive in pieces of any size."""

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._rest = self._overdrawn = ""

    def add(self, piece: bytes) -> Iterator[Line]:
        """Yield the lines that this piece completes. An empty piece marks the end of the stream."""
        text = self._rest + self._decoder.decode(piece, not piece)
        ended = text and (not piece or len(text) > _LONGEST_LINE + len(piece))
        *parts, self._rest = _LINE_END.split(text + "\n" if ended else text)
        if not self._rest and parts and parts[-1][-1] == "\r":  # its \n may be on the way
            *parts, self._rest = *parts[:-2], "".join(parts[-2:])
        for part, end in zip(parts[::2], parts[1::2], strict=True):
            shown, stays = _TERMINAL_CODE.sub("", part).rstrip(), end[-1] == "\n"
            # The last state of a home-made bar has the shape of the one before.
            shape, before = re.sub(r"[-\d.\s]+", "", shown), self._overdrawn
            self._overdrawn = "" if stays else shape
            if shown:
                yield Line(shown, not stays or shape == before or bool(_BAR.search(shown)), stays)


class Log:
    """The log keeps a script's output, except for lines that a terminal would have drawn over.

    If it grows too long, its middle is cut out.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)  # a resumed trial adds to it
        self._tail: deque[str] = deque(maxlen=_TAIL_LINES)

    def write(self, lines: list[Line]) -> None:
        texts = [line.text for line in lines if line.stays]
        self._tail += texts
        self._file.write("".join(f"{text}\n" for text in texts).encode(errors="replace"))
        if self._file.tell() > MOST_LOG_BYTES:
            self._file.seek(-_TAIL_BYTES, 2)
            tail = self._file.read()
            self._file.truncate(_HEAD_BYTES)
            self._file.write(b"\n[... the middle of this log is left out ...]\n" + tail)

    @property
    def last_lines(self) -> str:
        """This is the end of the output, for use in an error message."""
        return "\n".join(text[:500] for text in self._tail)

    def close(self) -> None:
        self._file.close()
