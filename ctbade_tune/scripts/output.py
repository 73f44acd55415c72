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
_TERMINAL_CODE = re.compile(r"\x1b(\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*+(\x07|\x1b\\)|[@-_])")
_LINE_END = re.compile(r"([\r\x08]++\n?|\n)")
# An overlong line is cut between two figures, so that neither loses its name or its last digits.
_LAST_GAP = re.compile(r"(?s).*(?:[,;|](?!\d)|\d (?=[^\W\d]))")
_CUT_WITHIN = 2000
_BAR = re.compile(r"\d%\||\d ?(it/s|s/it)\b|\d +(━|\[[=>.]{5})|━{5}")


class Line(NamedTuple):
    """This is one line of output, without terminal codes. `is_bar` marks a progress bar."""

    text: str
    is_bar: bool = False
    stays: bool = True  # False if the next one is drawn over it
    continues: bool = False  # True for the later parts of an overlong line


class Lines:
    """This splits one stream into lines. The stream may arrive in pieces of any size."""

    def __init__(self, longest: int = _LONGEST_LINE) -> None:
        self._longest = longest
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._rest = self._overdrawn = ""
        self._continues = False

    def add(self, piece: bytes) -> Iterator[Line]:
        """Yield the lines that this piece completes. An empty piece marks the end of the stream."""
        text = self._rest + self._decoder.decode(piece, not piece)
        if text and not piece:
            text += "\n"
        has_end = "\n" in text or "\r" in text or "\x08" in text
        parts: list[str] = _LINE_END.split(text) if has_end else [text]
        self._rest = parts.pop()
        if not self._rest and parts and parts[-1][-1] == "\r":  # its \n may be on the way
            *parts, self._rest = *parts[:-2], parts[-2] + parts[-1][-2:]
        for part, end in zip(parts[::2], parts[1::2], strict=True):
            stays = end[-1] == "\n" and "\x08" not in end
            yield from self._line(part, stays)
            self._continues = False
        if len(self._rest) > self._longest:
            start = len(self._rest) - _CUT_WITHIN
            gap = _LAST_GAP.match(self._rest, start, len(self._rest) - 1)
            cut = gap.end() if gap else start
            part, self._rest = self._rest[:cut], self._rest[cut:]
            yield from self._line(part, stays=True)
            self._continues = True

    def _line(self, part: str, stays: bool) -> Iterator[Line]:
        shown = (_TERMINAL_CODE.sub("", part) if "\x1b" in part else part).rstrip()
        start, before = shown[:_CUT_WITHIN], self._overdrawn
        # The last state of a home-made bar has the shape of the one before.
        shape = re.sub(r"[-\d.\s]+", "", start) if before or not stays else ""
        self._overdrawn = "" if stays else shape
        if shown:
            is_bar = not stays or bool(before and shape == before) or bool(_BAR.search(start))
            yield Line(shown, is_bar, stays, self._continues)


class Log:
    """The log keeps a script's output, except for lines that a terminal would have drawn over.

    If it grows too long, its middle is cut out.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)  # a resumed trial adds to it
        self._tail: deque[str] = deque(maxlen=_TAIL_LINES)

    def write(self, lines: list[Line]) -> None:
        texts = [line.text for line in lines if line.stays]
        self._tail += (text[:500] for text in texts[-_TAIL_LINES:])
        self._file.write("".join(f"{text}\n" for text in texts).encode(errors="replace"))
        if self._file.tell() > MOST_LOG_BYTES:
            self._file.seek(-_TAIL_BYTES, 2)
            tail = self._file.read()
            self._file.truncate(_HEAD_BYTES)
            self._file.write(b"\n[... the middle of this log is left out ...]\n" + tail)

    @property
    def last_lines(self) -> str:
        """This is the end of the output, for use in an error message."""
        return "\n".join(self._tail)

    def ending(self) -> list[str]:
        """Return the log's last few hundred kilobytes, as lines."""
        self._file.seek(max(self._file.tell() - 200_000, 0))
        return self._file.read().decode(errors="replace").splitlines()

    def close(self) -> None:
        self._file.close()
