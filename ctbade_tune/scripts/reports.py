"""From the scores that a script shows, on any of its channels, to a trial's curve and value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from ctbade_tune.scripts.output import Line
from ctbade_tune.scripts.scores import ScoreReader, epoch_in
from ctbade_tune.study.trial import Trial


class Reports:
    """The first of the `wanted` is the curve's. Bars count only where nothing else does."""

    def __init__(
        self, wanted: Mapping[str, str | None], trial: Trial, max_epochs: int | None
    ) -> None:
        self.reader, self._trial, self._max_epochs = ScoreReader(wanted), trial, max_epochs
        self._first = next(iter(wanted))
        self.latest: dict[str, float] = {}
        self._counts = Counter[str]()  # of each channel's scores that name no epoch
        self._last: tuple[int, str] | None = None  # the latest report's epoch and channel
        self._labelled = self._plain = False
        self._in_bars: dict[str, float] = {}
        self._held: tuple[int | None, float] | None = None  # a bar's score, and its epoch

    def hear_line(self, channel: str, line: Line) -> None:
        if not (scores := self.reader.in_line(line.text)):
            return
        if not line.is_bar:
            self.hear(channel, scores, epoch_in(line.text))
            return
        self._in_bars |= scores
        epoch = epoch_in(line.text)
        if self._first in scores and not self._plain and (line.stays or epoch is not None):
            # One epoch late: its number may yet change, or a plain line may follow.
            if self._held and (epoch is None or epoch != self._held[0]):
                self._report("bar", *self._held)
            self._held = epoch, scores[self._first]

    def hear(self, channel: str, scores: Mapping[str, float], epoch: int | None) -> None:
        self.latest |= scores
        if others := {name: value for name, value in scores.items() if name != self._first}:
            self._trial.log(others)
        if self._first in scores:
            self._plain, self._held = True, None
            self._report(channel, epoch, scores[self._first])

    def finish(self) -> None:
        if self._held:
            self._report("bar", *self._held)
        self.latest = self._in_bars | self.latest

    def _report(self, channel: str, epoch: int | None, value: float) -> None:
        if epoch is None:
            self._counts[channel] += 1
            epoch = self._counts[channel]
            if self._labelled or epoch - 1 == self._max_epochs:  # a summary after the last epoch
                return
        else:
            self._labelled = True
        # Another channel may repeat an epoch, a rank may lag, and a second fold starts again.
        if self._last is None or epoch > self._last[0] or (epoch, channel) == self._last:
            self._last = epoch, channel
            self._trial.report(value, epoch)
