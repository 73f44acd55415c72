"""This module chooses among the series that have a metric's name, or says why it cannot."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ctbade_tune.core.records import Curve
from ctbade_tune.scripts.reading.scores import SOURCES, Origin, Score, Wanted, agree
from ctbade_tune.scripts.reading.series import Point, Series
from ctbade_tune.terminal import printable

_SPLIT_ORDER = {"val": 0, "test": 1, "": 2, "train": 3}
_MOST_SERIES = 200

Reading = tuple[Origin, Score]


class Choice(NamedTuple):
    """The curve may have another origin than the value, if that is logged only at the end."""

    value: Origin
    curve: Origin


class Candidates:
    """These are all the series that could be one wanted metric.

    `sources` are those that the study has read so far. They are kept to if they have the metric.
    """

    def __init__(self, wanted: Wanted, length: int | None, sources: Sequence[str] = ()) -> None:
        self.wanted, self._length, self._sources = wanted, length, sources
        self.series: dict[Origin, Series] = {}
        self.clash: dict[tuple[str, ...], Reading] = {}  # scores of one line, by their leads
        self._turn = 0

    def add(self, origin: Origin, score: Score) -> list[Point]:
        """Add the score to its series, and return the points that this settles."""
        if origin not in self.series:
            is_excluded = self.wanted.source and not origin.is_in(self.wanted.source)
            if is_excluded or len(self.series) >= _MOST_SERIES:
                return []
            self.series[origin] = Series(origin.form, self._length)
        self._turn += 1
        if score.clashes and len(self.clash) < 4:
            self.clash.setdefault(score.lead, (origin, score))
        return [*self.series[origin].add(score, self._turn)]

    def settle(self) -> None:
        for series in self.series.values():
            series.settle()

    def is_plausible(self, origin: Origin) -> bool:
        """Return whether the series fits what its lines' counters have turned out to count."""
        if origin.form == "bar" or origin.source != "output":
            return True
        lines, whole, batches = (
            self.series.get(origin._replace(form=form)) for form in ("any", "whole", "batch")
        )
        has_batches = batches is not None and (
            batches.counts_batches
            or lines is None
            or lines.last_turn < batches.first_turn
            or (whole is not None and lines.count == whole.count)
            or (whole is not None and whole.numbering == "own" != batches.numbering)
        )
        return has_batches != (origin.form == "any")

    def _rank(self, origin: Origin) -> tuple[int, ...]:
        is_new = bool(self._sources) and not any(map(origin.is_in, self._sources))
        place = list(SOURCES).index(origin.source)
        split = _SPLIT_ORDER.get(origin.split, 0)
        is_bar, is_batch = origin.form == "bar", origin.form == "batch"
        return is_new, origin.is_doubtful, place, is_bar, split, is_batch, not origin.is_exact

    def _ranked(self) -> list[Origin]:
        """Return the plausible origins, the likeliest first, and of equals the one heard last."""
        series = self.series
        plausible = [own for own in series if series[own].last and self.is_plausible(own)]
        return sorted(
            (origin for origin in plausible if not self._precedes_training(origin, plausible)),
            key=lambda origin: (self._rank(origin), -series[origin].last_turn),
        )

    def _precedes_training(self, origin: Origin, others: list[Origin]) -> bool:
        own = self.series[origin]
        return own.count == 1 and any(
            other[:2] == origin[:2]
            and other.split == origin.split
            and self.series[other].count > 1
            and self.series[other].first_turn > own.last_turn
            for other in others
        )

    def choose(self) -> Choice | None:
        if not (ranked := self._ranked()):
            return None
        best = self.series[ranked[0]]
        for origin in ranked[1:]:
            other = self.series[origin]
            is_late = best.first_turn > other.last_turn and _is_alike(best.curve, other.curve)
            has_curve = origin.split == ranked[0].split and len(other.curve) > 1
            if has_curve and (len(best.curve) <= 1 or is_late):
                return Choice(ranked[0], origin)
        return Choice(ranked[0], ranked[0])

    def readings(self, final: bool) -> list[Reading]:
        """Return the readings that remain if there are several, and else none.

        Until the script has ended, a series that is ahead of another may only seem to differ.
        """
        if not (ranked := self._ranked()):
            return []
        best = self.series[chosen := ranked[0]]
        if len(self.clash) > 1 and any(own[:2] == chosen[:2] for own, _ in self.clash.values()):
            return [*self.clash.values()]
        if best.alternatives:
            return [(chosen, score) for score in best.alternatives]
        rivals = [*self._rivals(chosen, ranked[1:])] if final else []
        return [(chosen, best.last), *rivals] if rivals and best.last else []

    def _rivals(self, chosen: Origin, others: list[Origin]) -> Iterator[Reading]:
        best = self.series[chosen]
        for origin in others:
            other = self.series[origin]
            # A line without a split may sum up those batches, or the training's.
            is_unclear = chosen.form == "batch" != origin.form != "bar" and not origin.split
            is_level = self._rank(origin) == self._rank(chosen)
            if (is_level or (is_unclear and origin[:2] == chosen[:2])) and best.last and other.last:
                is_alike = (best.count > 1) == (other.count > 1)
                if is_alike and not agree(best.last.value, other.last.value):
                    yield origin, other.last


def _is_alike(curve: Curve, other: Curve) -> bool:
    pairs = zip(curve, other, strict=False)
    return len(curve) == len(other) and all(agree(own[1], theirs[1]) for own, theirs in pairs)


def describe_readings(wanted: Wanted, readings: Sequence[Reading]) -> str:
    """Return a message that shows each reading, and the line of a sweep file that chooses it."""
    lines = [f"{wanted.text!r} has {len(readings)} readings, and only you can say which is meant."]
    for reading in readings:
        others = [other for other in readings if other is not reading]
        key, text = _choosing_line(wanted, reading, others)
        quoted = "'" + text.replace("'", "''") + "'"
        lines.append(printable(f"  {reading[1].value:.6g}, in: {reading[1].record}"))
        lines.append(printable(f"    {key}: {quoted}"))
    return "\n".join([*lines, "Put one of those lines under `metric`, or give it to Script."])


def _choosing_line(wanted: Wanted, reading: Reading, others: list[Reading]) -> tuple[str, str]:
    origin, score = reading
    if all(other.place != origin.place for other, _ in others):
        return "source", origin.place
    has_own_split = all(other.split != origin.split for other, _ in others)
    if origin.split and has_own_split and not wanted.name.split:
        return "name", f"{origin.split} {origin.spelling}"
    if origin.source != "output":
        return "name", origin.spelling
    theirs = {word for _, other in others for word in other.lead}
    if own := [word for word in score.lead if word not in theirs and word != origin.spelling]:
        start = rf"{re.escape(own[-1])}.*?"
    else:
        unwanted = sorted(theirs - {*score.lead, origin.spelling})
        start = rf"^(?:(?!{'|'.join(map(re.escape, unwanted))}).)*?" if unwanted else ""
    mean = r"\S+\s*\(\s*" if score.is_mean and score.record.count("(") else ""
    name = re.escape(origin.spelling)
    return "pattern", rf"{start}\b{name}[\s:=]+{mean}([-+]?[\d.]+(?:e[-+]?\d+)?)"
