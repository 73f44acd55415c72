"""The time limit of a whole job, and what is shown while it runs."""

from __future__ import annotations

import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ctbade_tune.terminal import can_draw_bar

_TOLERANCE = 0.1

_log = logging.getLogger("ctbade_tune")


class Clock:
    """`spent` are the seconds of earlier calls, and of reading the images."""

    def __init__(self, limit: float | None, spent: float, shown: bool) -> None:
        self.limit, self._shown = limit, shown
        self._zero, self._spent_before = time.monotonic() - spent, spent
        self._bar: Any = None

    @property
    def spent(self) -> float:
        return time.monotonic() - self._zero

    @property
    def left(self) -> float:
        return math.inf if self.limit is None else self.limit - self.spent

    def deadline(self, kept_back: float) -> float:
        """By the wall clock."""
        return time.time() + self.left - kept_back

    def say(self, line: str) -> None:
        if self._bar is not None:
            self._bar.write(line, file=sys.stderr)
        elif self._shown:
            print(line, file=sys.stderr, flush=True)

    def stage(self, doing: str) -> None:
        """On the bar, or else as a line."""
        if self._bar is not None:
            self._bar.set_description_str(doing, refresh=False)
        else:
            self.say(doing if self.limit is None else f"{doing} | {self._time()}")

    @contextmanager
    def running(self) -> Iterator[None]:
        if self.limit is None or not (self._shown and can_draw_bar()):
            yield
            return
        layout = "{percentage:3.0f}%|{bar:20}| {unit} | {desc}"
        self._bar = tqdm(total=self.limit, unit=self._time(), bar_format=layout, dynamic_ncols=True)
        ended = threading.Event()
        ticker = threading.Thread(target=self._tick, args=[ended, self.limit], daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()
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

    def _tick(self, ended: threading.Event, limit: float) -> None:
        while not ended.wait(0.5):
            self._bar.n, self._bar.unit = min(self.spent, limit), self._time()
            self._bar.refresh()

    def _time(self) -> str:
        return " of ".join(tqdm.format_interval(each or 0) for each in (self.spent, self.limit))
