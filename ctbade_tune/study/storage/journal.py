"""The journal is an append-only JSON Lines file, with a checksum on each line.

Each line starts with `{"crc":"xxxxxxxx",`, the CRC-32 of the rest. Every event has `time`, and all
but the first have `elapsed`, the seconds over all resumes. Their other fields are:

study   format, first_format, id, space, direction, max_epochs, strategy, seed, fingerprint
open    tracking (without credentials), code (digests of it), limits from this call on
learn   sources: name, rows in the unit cube, scores, trials, left_out, remarks
start   number, params, vector, notes, thresholds, fixed, knows_up_to, resumed
finish  number, state, value, curve, error, duration, metrics, reports_per_epoch, misuse,
        logged_early, beyond, copied, reading (where a script's score was found, and any doubts)
broken  numbers of the trials that a broken run failed
retry   numbers of trials that are unfinished again
drop    number of an unfinished trial that `feasible=` forbids
attach  files and metrics for the parent run
close   status, halted

Format 3 lacks reading. Format 2 also lacks `learn`. Format 1 also lacks `broken`, `retry`, `drop`,
several objectives, first_format, code, limits, fixed, resumed, halted, and what follows duration.
"""

from __future__ import annotations

import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctbade_tune.errors import StudyError
from ctbade_tune.files import flush_descriptor, flush_to_disk, replacing

FORMAT = 4
JOURNAL = "journal.jsonl"

Event = dict[str, Any]

_PREFIX = b'{"crc":"%08x",'
_PREFIX_LENGTH = len(_PREFIX % 0)


def encode(event: Event) -> bytes:
    rest = json.dumps(event, separators=(",", ":")).encode()[1:]
    return _PREFIX % zlib.crc32(rest) + rest + b"\n"


def _intact(line: bytes) -> bool:
    line = line.rstrip(b"\r\n")
    return line[:_PREFIX_LENGTH] == _PREFIX % zlib.crc32(line[_PREFIX_LENGTH:])


class JournalReader:
    """A reader yields the journal's events from where it left off, and never writes.

    A partly written last line is left unread.
    """

    def __init__(self, run_dir: Path) -> None:
        self.path = run_dir / JOURNAL
        self.offset = 0
        self.line_number = 0

    def events(self) -> Iterator[Event]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            for line in file:
                if self.offset == 0:
                    self._check_format(line)
                if _intact(line):
                    self.offset += len(line)
                    self.line_number += 1
                    yield json.loads(line)
                elif not line.endswith(b"\n"):
                    return
                elif line.strip():
                    self.line_number += 1
                    raise self.damaged("its checksum does not match")
                else:
                    self.offset += len(line)

    def damaged(self, reason: str) -> StudyError:
        """Return the error to raise for a damaged line at the current position."""
        return StudyError(
            f"line {self.line_number} of {self.path} is damaged: {reason}. The file is unchanged. "
            "Restore it from a backup, or copy the lines before that one into a new run folder."
        )

    def _check_format(self, line: bytes) -> None:
        """Raise `StudyError` if the header has a newer format than this release reads.

        This comes before the checksum, which a newer format may compute in another way.
        """
        with suppress(ValueError, TypeError, KeyError):
            if (found := json.loads(line)["format"]) > FORMAT:
                raise StudyError(
                    f"{self.path} has format version {found}, newer than the {FORMAT} that this "
                    "release reads; upgrade ctbade_tune. The file is unchanged."
                )


def upgrade(run_dir: Path, header: Event) -> None:
    """Set an older journal's format version to the current one.

    The older release then refuses the events that this one adds, and says why. The lines of older
    formats are still valid, so only the first changes, and it keeps its length.
    """
    path = run_dir / JOURNAL
    first, line_break, rest = path.read_bytes().partition(b"\n")
    body = first[_PREFIX_LENGTH:].replace(
        b'"format":%d' % header["format"], b'"format":%d' % FORMAT, 1
    )
    try:
        with replacing(path) as partial:
            partial.write_bytes(_PREFIX % zlib.crc32(body.rstrip(b"\r")) + body + line_break + rest)
            with suppress(OSError):  # some mounts have no modes
                shutil.copymode(path, partial)
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: Path, error: OSError) -> StudyError:
    return StudyError(
        f"cannot write to {path}: {error.strerror}. The trials recorded so far are safe; free "
        "some disk space and run the same call again to resume."
    )


class JournalWriter:
    """A writer appends events after the first `length` bytes, which a reader found intact."""

    def __init__(self, run_dir: Path, length: int, durable: bool) -> None:
        self._path, self._durable = run_dir / JOURNAL, durable
        self._file = self._path.open("a+b", buffering=0)
        self._file.truncate(length)  # removes a partly written last line
        self._file.seek(max(length - 1, 0))
        self._line_break = b"" if self._file.read(1) in (b"", b"\n") else b"\n"
        if durable:
            flush_to_disk(run_dir)
            flush_to_disk(run_dir.parent)

    def append(self, event: Event, flush: bool) -> None:
        length = self._file.seek(0, os.SEEK_END)
        unwritten = self._line_break + encode(event)
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            if flush and self._durable:
                flush_descriptor(self._file.fileno())
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(length)
            raise _unwritable(self._path, error) from error
        self._line_break = b""

    def close(self) -> None:
        self._file.close()
