"""`RunFolder` locks the run folder, and decides which trials keep their files."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path

from filelock import Timeout

from ctbade_tune.core.records import LIVE_LOG, TrialRecord, trial_folder
from ctbade_tune.errors import StudyError
from ctbade_tune.files import DISK_FULL, TemporaryFolder, flush_to_disk
from ctbade_tune.study.storage.journal import JOURNAL
from ctbade_tune.study.storage.leases import live_owners
from ctbade_tune.study.storage.locks import driver_lock, is_held_here, local_lock_option
from ctbade_tune.study.storage.state import StudyState

_LEAST_FREE_BYTES = 2**20
_REPORTS = "under-way"


def disk_is_full(run_dir: Path) -> StudyError:
    return StudyError(
        f"the disk that holds {run_dir} is full. The trials recorded so far are safe; "
        "free some disk space and run the same call again to resume."
    )


class RunFolder:
    """A run folder has one driver, or any number of `shared` ones. It may be temporary."""

    def __init__(
        self,
        run_dir: str | os.PathLike[str] | None,
        keep_best: int | None,
        keep_failed: bool = False,
        shared: bool = False,
    ) -> None:
        self.temporary = None
        if run_dir is None:
            self.temporary = TemporaryFolder()
            run_dir = self.temporary.path
        self.path = Path(run_dir).expanduser().absolute()
        self._keep_best, self._keep_failed = keep_best, keep_failed
        self._kept: list[TrialRecord] = []
        self._lock = driver_lock(self.path)
        for name in ("trials", "outbox", "model"):
            if (self.path / name).exists() and not (self.path / JOURNAL).exists():
                raise StudyError(
                    f"{self.path} holds no study but has a {name!r} of its own, which a study "
                    "would overwrite; choose another run_dir"
                )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unusable(error) from error
        self._shared = shared
        if shared and (option := local_lock_option(self.path)):
            raise StudyError(
                f"{self.path} is mounted with {option}, so its locks do not hold between machines; "
                "put run_dir on another file system, or have that option removed"
            )

    def _unusable(self, error: OSError) -> StudyError:
        return StudyError(
            f"cannot use run_dir {self.path}: {error.strerror}; give a folder you can write to"
        )

    def claim(self) -> None:
        """Take the folder, or raise `StudyError` if its drivers exclude this one.

        The caller holds the journal's lock.
        """
        try:
            self._lock.acquire()
            if self._shared:
                self._lock.release()
            elif live_owners(self.path):
                self._lock.release()
                raise Timeout(self._lock.lock_file)
        except Timeout:
            if is_held_here(self.path):
                raise StudyError(
                    f"another driver in this very process has {self.path} open. If it is a Study, "
                    "call its close() first; or use another run_dir, or read the study with load()"
                ) from None
            raise StudyError(
                f"another driver is already running the study in {self.path}; wait for it, use "
                "another run_dir, or read the study with load(). To run it in several processes, "
                "give each of them shared=True (--shared)"
            ) from None
        except OSError as error:
            raise self._unusable(error) from error

    def report_file(self, number: int) -> Path:
        return self.path / _REPORTS / f"{number:04d}.jsonl"

    def clear_trial(self, number: int) -> None:
        shutil.rmtree(trial_folder(self.path, number), ignore_errors=True)
        self.report_file(number).unlink(missing_ok=True)

    def keep_log(self, number: int) -> Path | None:
        """Move a script's output to logs/, and return its new path, or None if there is none.

        There it outlasts the trial's other files.
        """
        live = trial_folder(self.path, number) / LIVE_LOG
        if not live.exists():
            return None
        (self.path / "logs").mkdir(exist_ok=True)
        return live.replace(self.path / "logs" / f"{live.parent.name}.log")

    def flush_trial(self, number: int) -> None:
        """Flush a trial's files to disk, which must happen before the journal finishes it."""
        folder = trial_folder(self.path, number)
        if not self.temporary and folder.exists():
            for path in [*folder.rglob("*"), folder, folder.parent]:
                if path.is_file() or path.is_dir():
                    flush_to_disk(path)

    def check_room(self, error: str) -> None:
        """Raise `StudyError` if the disk is full, or was when a trial failed with `error`.

        A trial that fails on a full disk is not to blame, and the next ones would fail too.
        """
        # A write that failed may have removed its partial file, and so left some room.
        cause = error.strip().rpartition("\n")[2]
        failed_here = str(self.path) in cause and any(f"[Errno {n}]" in cause for n in DISK_FULL)
        if failed_here or shutil.disk_usage(self.path).free < _LEAST_FREE_BYTES:
            raise disk_is_full(self.path)

    def prune(self, state: StudyState, finished: list[TrialRecord]) -> None:
        """Remove the files of all but the best few trials, given these newly finished ones."""
        if self._keep_best is None:
            return
        # A failed trial may keep its checkpoint, for its retry to resume from.
        candidates = [record for record in self._kept if record.number in state.finished] + [
            record for record in finished if record.state != "failed" or not self._keep_failed
        ]
        # A trial that lost its files under earlier limits does not take one of the places.
        complete = [
            record
            for record in candidates
            if record.state == "complete" and trial_folder(self.path, record.number).exists()
        ]
        count = self._keep_best and max(self._keep_best, len(state.front))
        self._kept = [*state.goal.ranked(complete), *state.goal.nearest(complete)][:count]
        for number in {record.number for record in candidates} - {
            record.number for record in self._kept
        }:
            self.clear_trial(number)

    def prune_repeat(self, number: int) -> None:
        if self._keep_best is not None:
            self.clear_trial(number)

    def release(self) -> None:
        with suppress(OSError):  # the folder is not empty while a trial is unfinished
            if self._lock.is_locked:
                (self.path / _REPORTS).rmdir()
        self._lock.release()
