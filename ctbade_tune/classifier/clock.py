"""`Clock` counts a job's seconds over all of its calls, and shows its progress."""

from __future__ import annotations

import json
import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ctbade_tune.files import write_text
from ctbade_tune.terminal import can_draw_bar

_TOLERANCE = 0.1
_RECORD, _RECORD_FORMAT = "clock.json", 1
_TICK = 1.0

_log = logging.getLogger("ctbade_tune")


def recorded_seconds(run_dir: Path) -> float:
    """Return the seconds that earlier calls spent. The journal misses those of a killed trial."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        seconds = float(json.loads((run_dir / _RECORD).read_text(encoding="utf-8"))["seconds"])
        return seconds if math.isfinite(seconds) else 0.0
    return 0.0


class Clock:
    """A clock starts at `spent`, the seconds of earlier calls and of reading the images."""

    def __init__(self, limit: float | None, spent: float, shown: bool) -> None:
        self.limit, self._shown = limit, shown
        self._zero, self._spent_before = time.monotonic() - spent, spent
        self._bar: Any = None
        self._record: Path | None = None

    @property
    def spent(self) -> float:
        return time.monotonic() - self._zero

    @property
    def left(self) -> float:
        return math.inf if self.limit is None else self.limit - self.spent

    def deadline(self, kept_back: float) -> float:
        """Return the wall-clock time at which only `kept_back` seconds are left."""
        return time.time() + self.left - kept_back

    def record_in(self, run_dir: Path) -> None:
        """From now on keep the seconds in the run folder, so that a kill does not lose them."""
        self._record = run_dir / _RECORD

    def say(self, line: str) -> None:
        if self._bar is not None:
            self._bar.write(line, file=sys.stderr)
        elif self._shown:
            print(line, file=sys.stderr, flush=True)

    def stage(self, doing: str) -> None:
        """Show what the job is doing: on the bar, or else as a line."""
        if self._bar is not None:
            self._bar.set_description_str(doing, refresh=False)
        else:
            self.say(doing if self.limit is None else f"{doing} | {self._time()}")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the record and the bar up to date during the block."""
        if self.limit is not None and self._shown and can_draw_bar():
            layout = "{percentage:3.0f}%|{bar:20}| {unit} | {desc}"
            self._bar = tqdm(
                total=self.limit, unit=self._time(), bar_format=layout, dynamic_ncols=True
            )
        ended = threading.Event()
        ticker = threading.Thread(target=self._tick, args=[ended], daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()
            self._write_record()
            if self._bar is not None:
                self._bar, _ = None, self._bar.close()

    def warn_if_late(self) -> None:
        if self.limit and self._spent_before < self.limit < self.spent / (1 + _TOLERANCE):
            _log.warning(
                "the job took %.0f s, though time_limit=%g: a first model and its report cannot be "
                "cut short, and the machine may have been busy. Allow more time, or use a smaller "
                "image size",
                self.spent,
                self.limit,
            )

    def _tick(self, ended: threading.Event) -> None:
        while not ended.wait(_TICK):
            self._write_record()
            if self._bar is not None:
                self._bar.n, self._bar.unit = min(self.spent, self._bar.total), self._time()
                self._bar.refresh()

    def _write_record(self) -> None:
        if self._record and self._record.parent.exists():
            with suppress(OSError):  # The study itself reports a full disk.
                record = {"format": _RECORD_FORMAT, "seconds": round(self.spent, 1)}
                write_text(self._record, json.dumps(record))

    def _time(self) -> str:
        return " of ".join(tqdm.format_interval(part or 0) for part in (self.spent, self.limit))
