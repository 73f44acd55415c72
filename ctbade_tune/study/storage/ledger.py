"""A ledger keeps a study's state in step with a journal that other processes may append to."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ctbade_tune.errors import StudyError
from ctbade_tune.study.storage.journal import FORMAT, Event, JournalReader, JournalWriter, upgrade
from ctbade_tune.study.storage.locks import lock_at
from ctbade_tune.study.storage.state import StudyState, catch_up, read_header

_SECONDS_BETWEEN_TRIES = 0.004


class Ledger:
    """A ledger reads and appends under the journal's lock, which is only ever held briefly.

    It calls `follow` with each event that it has applied, whichever process wrote it.
    """

    state: StudyState

    def __init__(self, run_dir: Path, durable: bool) -> None:
        self._run_dir, self._reader = run_dir, JournalReader(run_dir)
        self._writer = JournalWriter(self._reader, durable)
        self._lock = lock_at(run_dir / "journal.lock", timeout=-1)
        self.follow: Callable[[Event], None] = lambda event: None
        self.is_stored = False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out for the block, which may be nested."""
        try:
            self._lock.acquire(poll_interval=_SECONDS_BETWEEN_TRIES)
        except OSError as error:
            raise StudyError(
                f"cannot lock the study in {self._run_dir}: {error.strerror}. Its trials are safe; "
                "it needs a folder that you can write to, on a file system with locks."
            ) from error
        try:
            yield
        finally:
            self._lock.release()

    @contextmanager
    def up_to_date(self) -> Iterator[None]:
        """Lock the journal, and first apply what other processes have written."""
        is_outermost = not self._lock.is_locked
        with self.locked():
            if is_outermost:
                self.catch_up()
            yield

    def read_header(self, new: Event) -> None:
        """Begin the state with the stored study's settings, or with `new` if there is none."""
        stored = read_header(self._reader)
        self.state, self.is_stored = stored or StudyState(new), stored is not None

    def catch_up(self) -> None:
        if self.is_stored:
            catch_up(self.state, self._reader, self.follow)

    def make_writable(self) -> None:
        """Write a new study's first line, or raise an older journal's format version."""
        header = self.state.header
        if not self.is_stored:
            self._writer.append(header, flush=True)
            self.is_stored = True
        elif header["format"] < FORMAT:
            upgrade(self._run_dir, header)

    def append(self, kind: str, flush: bool, **fields: Any) -> None:
        """Record an event, and apply it. The caller holds the lock, and is up to date."""
        event: Event = {"event": kind, **fields, "time": time.time()}
        self._writer.append(event, flush)
        self.state.apply(event)
        self.follow(event)
