"""These parsers turn the bytes of a log file into records, in whatever pieces they arrive."""

from __future__ import annotations

import csv
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from ctbade_tune.scripts.output import Lines
from ctbade_tune.scripts.reading.records import json_in

Record = dict[str, Any]
_MOST_BYTES_WITHOUT_A_RECORD = _LARGEST_EVENT = 1_000_000
_LONGEST_RECORD = 20_000_000
_FLOAT_FORMATS = {1: "<f", 2: "<d"}  # by TensorFlow's number for the type


class LogFile:
    """A log file may be appended to, or written again as a whole with its earlier records."""

    def __init__(self, path: Path, wants_any: Callable[[list[str]], bool]) -> None:
        self.path, self._wants_any = path, wants_any
        self.is_wanted = True  # until it has shown that it holds no wanted score
        self._lines = Lines(_LONGEST_RECORD)
        self._first: Record | None = None
        self._known = self._passed = 0  # records since the first, and since the file began again
        self._idle_bytes = 0

    def begin(self, appends: bool) -> None:
        """Take note that the script has opened the file."""
        if not appends:
            self._lines, self._passed, self._idle_bytes, self.is_wanted = (
                Lines(_LONGEST_RECORD),
                0,
                0,
                True,
            )

    def add(self, piece: bytes) -> Iterator[Record]:
        """Yield the new records that this piece completes. An empty piece ends the last one."""
        self._idle_bytes += len(piece)
        for record in self._records(piece):
            if not self._passed and repr(record) != repr(self._first):
                self._first, self._known = record, 0
            self._passed, self._idle_bytes = self._passed + 1, 0
            if self._passed > self._known:
                self._known = self._passed
                yield record

    @property
    def has_records(self) -> bool:
        return self._first is not None

    def rest(self) -> Iterator[Record]:
        """Yield what was held back in case more of it was on the way."""
        return iter(())

    def _records(self, piece: bytes) -> Iterator[Record]:
        raise NotImplementedError


class JsonLines(LogFile):
    def _records(self, piece: bytes) -> Iterator[Record]:
        self.is_wanted = self._passed > 0 or self._idle_bytes < _MOST_BYTES_WITHOUT_A_RECORD
        for line in self._lines.add(piece):
            if record := json_in(line.text.removeprefix("\ufeff")):
                yield record


class CsvLog(LogFile):
    """A row without any number is a header. A script that appends may rely on an earlier one."""

    _header: list[str] | None = None
    _delimiter, _has_wanted_column = ",", False

    def begin(self, appends: bool) -> None:
        super().begin(appends)
        self._has_wanted_column &= appends

    def _records(self, piece: bytes) -> Iterator[Record]:
        for line in self._lines.add(piece):
            if not self._takes_header(line.text):
                if self._header is None:
                    self._read_earlier_header()
                cells, header = _cells(line.text, self._delimiter), self._header or []
                if self._delimiter != ",":
                    cells = [cell.replace(",", ".") for cell in cells]
                # The empty cells at the end of a row of tabs are stripped with its white space.
                is_whole = len(cells) == len(header) or self._delimiter == "\t"
                self.is_wanted = self._has_wanted_column
                if self.is_wanted and is_whole:
                    yield dict(sorted(pair for pair in zip(header, cells, strict=False) if pair[1]))

    def _takes_header(self, text: str) -> bool:
        delimiter = max(",;\t", key=text.count)
        cells = _cells(text.removeprefix("\ufeff"), delimiter)
        if not any(cells) or any(map(_is_number, cells)):
            return False
        if (is_wanted := self._wants_any(cells)) or not self._has_wanted_column:
            # An unnamed first column is the index that pandas writes.
            self._header, self._delimiter = [cells[0] or "step", *cells[1:]], delimiter
            self._has_wanted_column = is_wanted
        return True

    def _read_earlier_header(self) -> None:
        self._header = []
        with suppress(OSError), self.path.open(errors="replace") as file:
            self._takes_header(file.readline(_MOST_BYTES_WITHOUT_A_RECORD).rstrip())


def _cells(text: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter), [])]
    return []


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


@cache
def event_class() -> Any:
    """Return TensorBoard's message class from either library that has it, or None."""
    for module in "tensorboard.compat.proto.event_pb2", "tensorboardX.proto.event_pb2":
        with suppress(ImportError):
            return import_module(module).Event
    return None


class EventFile(LogFile):
    """This joins the scalars of one step into a record, since the epoch may be one of them.

    The library decodes each event. Its own reader needs a file, so the framing is undone here: a
    length of 8 bytes, a checksum of 4, the event, and another checksum.
    """

    def __init__(self, path: Path, wants_any: Callable[[list[str]], bool]) -> None:
        super().__init__(path, wants_any)
        self._buffer, self._to_skip = bytearray(), 0
        self._scalars: Record = {}

    def begin(self, appends: bool) -> None:
        if not appends:
            self._buffer, self._to_skip = bytearray(), 0
        self.is_wanted = event_class() is not None

    @property
    def has_records(self) -> bool:
        return True

    def add(self, piece: bytes) -> Iterator[Record]:
        for event in self._events(piece) if self.is_wanted else ():
            for entry in event.summary.value:
                if (value := _scalar_of(entry)) is not None:
                    if self._scalars.get("step") != event.step or entry.tag in self._scalars:
                        yield from self.rest()
                    self._scalars |= {entry.tag: value, "step": event.step}
        if not piece:
            yield from self.rest()

    def rest(self) -> Iterator[Record]:
        scalars, self._scalars = self._scalars, {}
        return iter([scalars] if scalars else [])

    def _events(self, piece: bytes) -> Iterator[Any]:
        from google.protobuf.message import DecodeError

        buffer = self._buffer
        buffer += piece
        while True:
            skipped = min(self._to_skip, len(buffer))
            del buffer[:skipped]
            self._to_skip -= skipped
            if len(buffer) < 12:
                return
            size = int.from_bytes(buffer[:8], "little")
            if size <= _LARGEST_EVENT and len(buffer) < 12 + size:
                return
            self._to_skip = 16 + size
            if size <= _LARGEST_EVENT:
                with suppress(DecodeError):
                    yield event_class().FromString(bytes(buffer[12 : 12 + size]))


def _scalar_of(entry: Any) -> float | None:
    if entry.WhichOneof("value") == "simple_value":
        return float(entry.simple_value)
    tensor = entry.tensor
    values = [*tensor.float_val, *tensor.double_val]
    with suppress(KeyError, struct.error):
        values += struct.unpack(_FLOAT_FORMATS[tensor.dtype], tensor.tensor_content)
    return values[0] if len(values) == 1 else None


PARSERS: dict[str, type[LogFile]] = {"csv": CsvLog, "jsonl": JsonLines, "tensorboard": EventFile}
