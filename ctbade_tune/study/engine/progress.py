"""Progress is shown as a bar on a terminal or in a notebook, and as plain lines elsewhere."""

from __future__ import annotations

import sys
import time

from tqdm import tqdm

from ctbade_tune.core.limits import describe_misses
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.study.engine.driver import Driver
from ctbade_tune.study.options.budget import Budget
from ctbade_tune.terminal import can_draw_bar, printable

_SECONDS_BETWEEN_LINES = 1.0


class Progress:
    def __init__(self, driver: Driver, budget: Budget) -> None:
        self._driver, self._budget = driver, budget
        self._first_share, self._first_elapsed = self._share_spent(), driver.elapsed
        self._last_line = 0.0
        self._has_shown_reading = False
        self._bar = None
        if can_draw_bar():
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=1, desc=self._status(), bar_format=layout, dynamic_ncols=True)
        if driver.state.finished:
            self._print(f"Resuming: {self._status()}")

    def show(self, record: TrialRecord) -> None:
        self._show_outcome(record)
        reading = self._driver.state.reading
        if reading and record.state == "complete" and not self._has_shown_reading:
            self._has_shown_reading = True
            self._print(f"Trial {record.number} was read so: {reading['text']}")

    def _show_outcome(self, record: TrialRecord) -> None:
        failure = (record.error or "").strip().rsplit("\n", 1)[-1]
        if repeat := self._driver.state.repeats.get(record.number):
            self._print(f"trial {repeat[0]} on a fresh seed: {failure or self._scores(record)}")
            return
        if self._bar is not None:
            self._bar.set_description_str(self._status(), refresh=False)
            self._bar.update(self._share_spent() - self._bar.n)
            if failure:
                self._print(f"trial {record.number} failed: {failure}")
            return
        notable = failure or any(record is member for member in self._driver.state.front)
        if notable or time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            outcome = failure or self._scores(record)
            at = f" at epoch {record.epochs}" if record.state == "stopped" else ""
            self._print(f"trial {record.number} {record.state}{at}: {outcome} | {self._status()}")
            self._last_line = time.monotonic()

    def close(self, summary: str) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._budget.is_out_of_patience(state := self._driver.state):
            summary = f"No better value came in the last {state.since_better} trials.\n{summary}"
        if state.queue:
            summary += f"\nEnqueued trials wait for a larger budget: {len(state.queue)}."
        print(summary, file=sys.stderr, flush=True)

    def _scores(self, record: TrialRecord) -> str:
        goal, metrics = self._driver.state.goal, record.metrics
        parts = [
            f"{printable(name)} {metrics[name]:.6g}" for name in goal.objectives if name in metrics
        ]
        if record.value is not None and not goal.objectives:
            parts.append(f"{record.value:.6g}")
        if misses := describe_misses(goal.limits, metrics):
            parts.append(f"beyond the limits with {misses}")
        return ", ".join(parts)

    def _share_spent(self) -> float:
        return self._budget.share_spent(self._driver.state, self._driver.elapsed)

    def _status(self) -> str:
        state, limit = self._driver.state, self._budget.n_trials
        parts = [f"{len(state.finished)}{f'/{limit}' if limit else ''} trials"]
        if state.best:
            parts.append(f"best {state.best.value:.6g}")
        elif state.front:
            parts.append(f"{len(state.front)} on the front")
        elif state.goal.limits and state.finished:
            parts.append("none within the limits")
        if (gained := self._share_spent() - self._first_share) > 0:
            seconds = (
                (self._driver.elapsed - self._first_elapsed) * (1 - self._share_spent()) / gained
            )
            parts.append(f"{tqdm.format_interval(seconds)} left")
        return ", ".join(parts)

    def _print(self, line: str) -> None:
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.write(line, file=sys.stderr)
