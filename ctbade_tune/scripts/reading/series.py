"""A series turns the scores of one origin into a curve, with one point for each epoch."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import Literal

from ctbade_tune.core.records import Curve
from ctbade_tune.scripts.reading.scores import Form, Score, agree

# Beyond this many points, only those that are a hundredth further on are kept, to bound the memory.
_MOST_EVEN_POINTS = 1000
_LONGEST_CYCLE = 4

Point = tuple[int, float]


class Series:
    """A series follows one origin's scores. Of a pass over batches, only the last one counts.

    `length` is the number of epochs that the script trains for, if known.
    """

    def __init__(self, form: Form, length: int | None) -> None:
        self._form, self._length = form, length
        self.curve: Curve = []  # It leaves out what is not finite.
        self.last: Score | None = None
        self.extremes: dict[str, Score] = {}
        self.first_turn = self.last_turn = 0  # These order it among the script's other series.
        self.count = 0  # of the scores that counted
        self.in_epoch = 0  # how many the latest epoch has had
        self.most_in_epoch = self.most_in_pass = 0
        self.not_finite_in_a_row = 0
        self.counts_batches = self.starts_again = self.ends_with_summary = False
        self.numbering: Literal["own", "recent", "count", None] = None
        self.alternatives: list[Score] = []  # Lines of different kinds take turns in it.
        self._pending: Score | None = None
        self._in_pass = 0
        self._epoch = self._first_epoch = -1
        self._step = 0.0
        self._recent: deque[Score] = deque(maxlen=2 * _LONGEST_CYCLE)

    def add(self, score: Score, turn: int) -> Iterator[Point]:
        """Take the score, and yield each point that is settled by it."""
        self.first_turn, self.last_turn = self.first_turn or turn, turn
        if self._form in ("any", "whole"):
            yield from self._count(score)
            return
        if self._pending and self._begins_pass(self._pending, score):
            yield from self.settle()
        if not self._in_pass and self.most_in_pass > 1:
            self.counts_batches = True
        self._pending, self._in_pass = score, self._in_pass + 1
        self.most_in_pass = max(self.most_in_pass, self._in_pass)
        if score.ends_pass:
            yield from self.settle()

    def settle(self) -> list[Point]:
        """End the pass that is under way, and return its point."""
        pending, self._pending, self._in_pass = self._pending, None, 0
        return [*self._count(pending)] if pending else []

    def _begins_pass(self, before: Score, score: Score) -> bool:
        if (before.epoch, before.recent_epoch) != (score.epoch, score.recent_epoch):
            return True
        if self._form == "bar" or not (before.counter and score.counter):
            return False
        is_repeat = score.counter == before.counter and agree(score.value, before.value)
        return score.counter[0] <= before.counter[0] and not is_repeat

    def _count(self, score: Score) -> Iterator[Point]:
        before = self.last
        self._look_for_alternatives(score)
        if before and self._is_echo(before, score):
            if len(repr(score.value)) <= len(repr(before.value)):
                return
            epoch = self._epoch if self._epoch >= 0 and not self.ends_with_summary else None
        else:
            epoch = self._epoch_for(score)
            is_other_line = before is not None and before.lead != score.lead
            self.ends_with_summary = score.epoch is None and (
                score.is_summary or is_other_line or self.numbering == "own"
            )
        self.last, self.count = score, self.count + 1
        if not math.isfinite(score.value):
            self.not_finite_in_a_row += epoch is not None and epoch > self._epoch
        else:
            self.not_finite_in_a_row = 0
            for summary, sign in ("max", 1), ("min", -1):
                if sign * (score.value - self.extremes.setdefault(summary, score).value) > 0:
                    self.extremes[summary] = score
        if epoch is not None:
            yield from self._put(epoch, score.value)

    def _is_echo(self, before: Score, score: Score) -> bool:
        """Return whether another kind of line only repeats the score, as when a model is saved."""
        is_new = score.recent_epoch != before.recent_epoch or score.epoch not in (
            None,
            before.epoch,
        )
        return not is_new and score.lead != before.lead and agree(score.value, before.value)

    def _epoch_for(self, score: Score) -> int | None:
        """Return the score's place in the curve, or None if it can only be the value."""
        if score.is_summary:
            return None
        if score.epoch is not None and self.numbering != "own" and self.count <= 1:
            self.numbering, self.curve, self._epoch = "own", [], -1  # That one preceded training.
        self.numbering = self.numbering or ("count" if score.recent_epoch is None else "recent")
        if self.numbering == "count":
            return self._counted_epoch(score)
        epoch = score.epoch if self.numbering == "own" else score.recent_epoch
        if epoch is None or epoch >= self._epoch:
            return epoch
        # A rank that lags behind repeats a value, and a further fold has its own.
        is_repeat = bool(self.curve) and agree(self.curve[0][1], score.value)
        self.starts_again |= epoch <= self._first_epoch and not is_repeat
        return None

    def _counted_epoch(self, score: Score) -> int | None:
        step = score.step or 0.0  # Several libraries log the step 0 when they are given none.
        if step < self._step and score.step is not None:
            self.starts_again = True
            return None
        is_same, self._step = step == self._step != 0, step
        if is_same:
            return self._epoch
        if self._epoch == self._length and not self.ends_with_summary and self.count == self._epoch:
            return None  # One score beyond the last epoch is a summary.
        return max(self._epoch, 0) + 1 + (self._epoch == self._length)

    def _put(self, epoch: int, value: float) -> Iterator[Point]:
        self.in_epoch = self.in_epoch + 1 if epoch == self._epoch else 1
        self.most_in_epoch = max(self.most_in_epoch, self.in_epoch)
        self._first_epoch = epoch if self._epoch < 0 else self._first_epoch
        self._epoch, curve = epoch, self.curve
        if not math.isfinite(value):
            return
        is_dense = len(curve) > _MOST_EVEN_POINTS and curve[-1][0] < 1.01 * curve[-2][0]
        if curve and (curve[-1][0] == epoch or is_dense):
            curve.pop()
        curve.append((epoch, value))
        if not is_dense:
            yield epoch, value

    def _look_for_alternatives(self, score: Score) -> None:
        """Notice when lines of several kinds give different scores in turn, as for an EMA model."""
        self._recent.append(score)
        if self.alternatives or len(self._recent) < 4 or self._recent[-2].lead == score.lead:
            return
        recent = list(self._recent)
        for size in range(2, len(recent) // 2 + 1):
            cycles = recent[-2 * size : -size], recent[-size:]
            leads = [[own.lead for own in cycle] for cycle in cycles]
            epochs = [
                {own.recent_epoch if own.epoch is None else own.epoch for own in cycle}
                for cycle in cycles
            ]
            # Without epochs, two kinds of lines could alternate by chance somewhere in a long run.
            is_early = self.numbering != "count" or self.count <= 2 * size
            if leads[0] == leads[1] and len(set(leads[0])) == size and is_early:
                for cycle in cycles:
                    differs = any(not agree(cycle[0].value, own.value) for own in cycle)
                    if differs and all(len(own) == 1 for own in epochs):
                        self.alternatives = cycle
