"""The journal is an append-only JSON Lines file, with a checksum on each line.

Each line starts with `{"crc":"xxxxxxxx",`, the CRC-32 of the rest. Every event has `time`, and all
but the first have `elapsed`, the seconds over all resumes. Their other fields are:

study   format, first_format, id, space, direction, max_epochs, strategy, seed, fingerprint
open    tracking (without credentials), code (digests of it), limits from this call on
learn   sources: name, rows in the unit cube, scores, trials, left_out, remarks
start   number, params, vector, notes, thresholds, fixed, knows_up_to, resumed, owner (in a
        shared study), queued (the place of its enqueue event), confirms (the trial that it repeats)
finish  number, state, value, curve, error, duration, metrics, reports_per_epoch, misuse,
        logged_early, beyond, copied, reading (where a script's score was found, and any doubts)
broken  numbers of the trials that a broken run failed
retry   numbers of trials that are unfinished again
drop    number of an unfinished trial that `feasible=` forbids
discard numbers of the trials that the user has dropped
enqueue params to try next
unqueue place of an enqueue event whose parameters no longer fit
space   space and sources from now on
confirm numbers of the best trials, which fresh seeds are to confirm
attach  files and metrics for the parent run
leave   halted; a process leaves a shared study that others go on with
close   status, halted

A writer holds the journal's lock from reading the last line until it has appended its own. Events
that come from outside a running study have no `elapsed`.

Format 3 lacks `discard`, `enqueue`, `unqueue`, `space`, `confirm`, `leave`, owner, queued, confirms
and reading. Format 2 also lacks `learn`. Format 1 also lacks `broken`, `retry`, `drop`,
several objectives, first_format, code, limits, fixed, resumed, halted, and what follows duration.
"""

from __future__ import annotations

import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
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
    """A writer appends events where `reader` has stopped, and moves the reader past them.

    It opens the file for each event. On NFS, that is what shows it the other machines' lines, and
    what shows them its own.
    """

    def __init__(self, reader: JournalReader, durable: bool) -> None:
        self._reader, self._durable = reader, durable
        self._is_listed = not durable  # Its folder's entry for it has been flushed.

    def append(self, event: Event, flush: bool) -> None:
        reader, path = self._reader, self._reader.path
        try:
            with path.open("a+b", buffering=0) as file:
                reader.offset += self._write(file, encode(event), flush and self._durable)
        except OSError as error:
            raise _unwritable(path, error) from error
        reader.line_number += 1
        if not self._is_listed:
            self._is_listed = True
            flush_to_disk(path.parent)
            flush_to_disk(path.parent.parent)

    def _write(self, file: FileIO, line: bytes, flush: bool) -> int:
        """Write the line whole or not at all, and return how many bytes that took."""
        length = self._reader.offset
        if file.seek(0, os.SEEK_END) > length:
            file.truncate(length)  # removes a partly written last line
        file.seek(max(length - 1, 0))
        unwritten = content = line if file.read(1) in (b"", b"\n") else b"\n" + line
        try:
            while unwritten:
                unwritten = unwritten[file.write(unwritten) :]
            if flush:
                flush_descriptor(file.fileno())
        except OSError:
            with suppress(OSError):
                file.truncate(length)
            raise
        return len(content)
