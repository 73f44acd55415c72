"""This module follows a trial's log files, and passes their records to its reports."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ctbade_tune.core.records import LIVE_LOG
from ctbade_tune.scripts.reading.formats import PARSERS, EventFile, LogFile, Record
from ctbade_tune.scripts.reading.names import parse_name
from ctbade_tune.scripts.reading.reports import Reports
from ctbade_tune.scripts.reading.scores import place_of
from ctbade_tune.scripts.startup._ctbade_hooks.log_files import format_of

_MOST_FILES, _MOST_ENTRIES, _PIECE, _HEAD = 200, 2000, 2**16, 256
_TICKS_BETWEEN_LOOKS = 2
_OUR_OWN = LIVE_LOG, "params.json"


@dataclass
class _Position:
    """This is how far a file has been read. Another `head` means that it was written again."""

    offset: int = 0
    head: bytes = b""


class Logs:
    """These are the files that one trial writes scores to.

    A script's hook copies what Python writes. Other files are read from disk, and only if they are
    certainly the trial's: in its own folder, or an event file that one of its processes has open.
    """

    def __init__(self, reports: Reports, directory: Path) -> None:
        self._reports, self._directory = reports, directory.resolve()
        self._files: dict[Path, LogFile] = {}
        self._copied: set[Path] = set()
        self._on_disk: dict[Path, _Position] = {}
        for path in self._in_directory():  # A resumed trial has read these already.
            with suppress(OSError), path.open("rb") as file:
                self._on_disk[path] = _Position(path.stat().st_size, file.read(_HEAD))
        self._busy: set[LogFile] = set()
        self._ticks, self.has_events = 0, False

    def begin_copy(self, path: Path, appends: bool) -> LogFile | None:
        """Return the parser for a file that the script has opened, or None past the limit."""
        if log := self._begin(path, appends):
            self._copied.add(path)
        return log

    def _begin(self, path: Path, appends: bool) -> LogFile | None:
        if path not in self._files:
            if len(self._files) >= _MOST_FILES:
                self._forget_one_without_records()
            if (kind := format_of(str(path))) is None or len(self._files) >= _MOST_FILES:
                return None
            self._files[path] = PARSERS[kind](path, self._reports.records.wants_any)
            self.has_events |= kind == "tensorboard"
        self._files[path].begin(appends)
        return self._files[path]

    def _forget_one_without_records(self) -> None:
        for path in [path for path, log in self._files.items() if not log.has_records][:1]:
            del self._files[path]
            self._copied.discard(path)

    def add(self, log: LogFile, piece: bytes) -> None:
        self._busy.add(log)
        self._pass_on(log, log.add(piece))

    def _pass_on(self, log: LogFile, records: Iterable[Record]) -> None:
        is_events, path = isinstance(log, EventFile), log.path
        # Keras, and `add_scalars`, give each split a folder of events.
        split = parse_name(path.parent.name if is_events else path.stem).split
        place = "events" if is_events else place_of(path.name)
        for record in records:
            self._reports.hear_record(record, format_of(path.name) or "", place, split)

    def tick(self, process: int) -> None:
        """Pass on what idle files have held back, and now and then read those on disk."""
        for log in self._files.values():
            if log not in self._busy:
                self._pass_on(log, log.rest())
        self._busy.clear()
        self._ticks += 1
        if self._ticks % _TICKS_BETWEEN_LOOKS == 0:
            self._read_from_disk()
            self._look(process)

    def _look(self, process: int | None) -> None:
        """Find new files. They are read later, since the hook may be about to announce them."""
        for path in [*self._in_directory(), *(_open_event_files(process) if process else ())]:
            if len(self._on_disk) < _MOST_ENTRIES:
                self._on_disk.setdefault(path, _Position())

    def _read_from_disk(self) -> None:
        for path, position in self._on_disk.items():
            if path not in self._copied:
                with suppress(OSError):
                    self._read(path, position)

    def _read(self, path: Path, position: _Position) -> None:
        with path.open("rb") as file:
            head, size = file.read(_HEAD), os.fstat(file.fileno()).st_size
            if size < position.offset or not head.startswith(position.head):
                position.offset = 0
            position.head = head
            if size > position.offset and (log := self._begin(path, position.offset > 0)):
                file.seek(position.offset)
                while log.is_wanted and (piece := file.read(min(_PIECE, size - file.tell()))):
                    self.add(log, piece)
                position.offset = size

    def finish(self) -> None:
        self._look(None)
        self._read_from_disk()
        for log in self._files.values():
            self.add(log, b"")

    def _in_directory(self) -> Iterator[Path]:
        paths = (
            Path(folder, name) for folder, _, names in os.walk(self._directory) for name in names
        )
        for path in islice(paths, _MOST_ENTRIES):
            is_log = path.name not in _OUR_OWN and format_of(path.name)
            if is_log and path.is_file() and not path.is_symlink():
                yield path


def _open_event_files(process: int) -> Iterator[Path]:
    """Yield the event files that the process's descendants write, where Linux's /proc shows them.

    TensorFlow writes them from C++, which the hook cannot see.
    """
    family = [str(process)]
    for member in family:
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{member}/task"):
                family += Path(f"/proc/{member}/task/{thread}/children").read_text().split()
        with suppress(OSError), os.scandir(f"/proc/{member}/fd") as links:
            for link in links:
                with suppress(OSError):
                    is_written = link.stat(follow_symlinks=False).st_mode & 0o200
                    if is_written and format_of(path := os.readlink(link)) == "tensorboard":
                        yield Path(path)
