"""This module turns the scores that a script prints or logs into a trial's curve and value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from ctbade_tune.scripts.output import Line
from ctbade_tune.scripts.scores import ScoreReader, epoch_in
from ctbade_tune.study.trial import Trial


class Reports:
    """This collects a script's scores from stdout, stderr and MLflow, and reports them.

    The first name in `wanted` is the metric of the trial's curve. A score in a progress bar counts
    only if it appears nowhere else.
    """

    def __init__(
        self, wanted: Mapping[str, str | None], trial: Trial, max_epochs: int | None
    ) -> None:
        self.reader, self._trial, self._max_epochs = ScoreReader(wanted), trial, max_epochs
        self._first = next(iter(wanted))
        self.latest: dict[str, float] = {}
        self._counts = Counter[str]()  # for each channel, how many scores named no epoch
        self._last: tuple[int, str] | None = None  # the latest report's epoch and channel
        self._has_named_epoch = self._has_plain_score = False
        self._in_bars: dict[str, float] = {}
        self._pending_bar: tuple[int | None, float] | None = None  # a bar's score, and its epoch

    def hear_line(self, channel: str, line: Line) -> None:
        """Record the scores in one line of output."""
        if not (scores := self.reader.in_line(line.text)):
            return
        if not line.is_bar:
            self.hear(channel, scores, epoch_in(line.text))
            return
        self._in_bars |= scores
        epoch = epoch_in(line.text)
        if (
            self._first in scores
            and not self._has_plain_score
            and (line.stays or epoch is not None)
        ):
            # Report a bar's score one epoch late: it may still change, or a plain line may follow.
            if self._pending_bar and (epoch is None or epoch != self._pending_bar[0]):
                self._report("bar", *self._pending_bar)
            self._pending_bar = epoch, scores[self._first]

    def hear(self, channel: str, scores: Mapping[str, float], epoch: int | None) -> None:
        """Record scores from outside a progress bar, and report the curve's metric if present."""
        self.latest |= scores
        if others := {name: value for name, value in scores.items() if name != self._first}:
            self._trial.log(others)
        if self._first in scores:
            self._has_plain_score, self._pending_bar = True, None
            self._report(channel, epoch, scores[self._first])

    def finish(self) -> None:
        """Report a bar's pending score, and fill in the scores that only bars have shown."""
        if self._pending_bar:
            self._report("bar", *self._pending_bar)
        self.latest = self._in_bars | self.latest

    def _report(self, channel: str, epoch: int | None, value: float) -> None:
        if epoch is None:
            self._counts[channel] += 1
            epoch = self._counts[channel]
            if (
                self._has_named_epoch or epoch - 1 == self._max_epochs
            ):  # a summary after the last epoch
                return
        else:
            self._has_named_epoch = True
        # Another channel may repeat an epoch, a rank may lag, and a second fold starts again.
        if self._last is None or epoch > self._last[0] or (epoch, channel) == self._last:
            self._last = epoch, channel
            self._trial.report(value, epoch)
