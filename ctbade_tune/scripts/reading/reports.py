"""This module reports a script's scores to its trial, while it runs and when it has ended."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ctbade_tune.core.records import Curve
from ctbade_tune.errors import TrialFailed
from ctbade_tune.scripts.output import Line
from ctbade_tune.scripts.reading.choice import Candidates, describe_readings
from ctbade_tune.scripts.reading.explanation import Understood, source_words
from ctbade_tune.scripts.reading.records import RecordReader
from ctbade_tune.scripts.reading.scores import STREAMS, Evidence, Found, Origin, Score, Wanted
from ctbade_tune.scripts.reading.series import Point
from ctbade_tune.scripts.reading.text import TextReader
from ctbade_tune.study.trial import Trial

_MOST_REPORTS_AN_EPOCH = 8
# A training has diverged after this many epochs in a row without a finite score. An F1 may well be
# 0/0 for its first few.
_DIVERGED_AFTER, _NEVER_FINITE_AFTER = 3, 10


class Reports:
    """This collects a script's scores from all its sources. The first metric makes the curve.

    `earlier` is the reading of the study's last complete trial. Only the series that gave its curve
    can stop this trial, since a worse source may well be heard first.
    """

    def __init__(
        self, wanted: Sequence[Wanted], trial: Trial, length: int | None, earlier: Mapping[str, Any]
    ) -> None:
        self._trial, self._length, self._first = trial, length, wanted[0]
        self._earlier = earlier = earlier if earlier.get("asked") == asked(wanted[0]) else {}
        self._is_lenient = earlier.get("lenient", False)
        self._fixed_origin = Origin(*earlier["curve"]) if "curve" in earlier else None
        self.evidence, self.doubts = Evidence(), dict[str, str]()
        self.records = RecordReader(wanted, self.evidence)
        self._texts = {
            name: TextReader(wanted, name, self.records, self.evidence) for name in STREAMS
        }
        self._candidates = {
            metric.text: Candidates(metric, length, earlier.get("sources", ())) for metric in wanted
        }
        self._defined: dict[str, str] = {}  # the summaries of W&B's `define_metric`
        self._live_origin: Origin | None = None
        self._held: Point | None = None
        self._epochs_before = list(trial._curve)  # from before an interruption

    def hear_line(self, stream: str, line: Line) -> None:
        self._hear(self._texts[stream].read(line))

    def hear_record(
        self,
        record: Mapping[str, Any],
        source: str,
        place: str = "",
        split: str = "",
        is_summary: bool = False,
    ) -> None:
        self._hear(self.records.read(record, source, place, split, is_summary))

    def define(self, name: str, summary: str) -> None:
        if summary in ("max", "min"):
            self._defined |= {
                text: summary
                for text, candidates in self._candidates.items()
                if candidates.wanted.name.split_of(name) is not None
            }

    def _hear(self, found: Iterable[Found]) -> None:
        heard = [(own, self._candidates[own.metric].add(own.origin, own.score)) for own in found]
        # The other metrics come first, as a report may stop the trial.
        for (metric, origin, score), _ in heard:
            if metric != self._first.text and origin.form == "any":
                choice = self._candidates[metric].choose()
                if choice and choice.value == origin:
                    self._trial.log({metric: score.value})
        for (metric, origin, score), points in heard:
            if metric == self._first.text and (points or not math.isfinite(score.value)):
                self._follow(origin, score, points)

    def _follow(self, origin: Origin, score: Score, points: list[Point]) -> None:
        """Report the points, if they are of the series that makes the curve."""
        candidates = self._candidates[self._first.text]
        if origin not in candidates.series or not candidates.is_plausible(origin):
            return
        series, choice = candidates.series[origin], candidates.choose()
        # A better source may yet appear in the first trial, so that one runs to its end.
        if self._fixed_origin:
            self._check_one_reading(candidates, final=False)
        if origin != (self._fixed_origin or (choice and choice.curve)):
            return
        most = _DIVERGED_AFTER if series.curve else _NEVER_FINITE_AFTER
        if series.not_finite_in_a_row >= most and self._summary_of(self._first) in (None, "last"):
            what = "NaN" if math.isnan(score.value) else score.value
            raise TrialFailed(f"{self._first.text!r} was {what} for {most} epochs in a row")
        if origin != self._live_origin and points:
            if self._live_origin:
                self._set_curve([point for point in series.curve if point[0] < points[0][0]])
            self._live_origin, self._held = origin, None
        for point in points:
            if self._held and self._held[0] < point[0]:
                self._report(self._held)
            self._held = point if series.in_epoch > _MOST_REPORTS_AN_EPOCH else None
            if not self._held:
                self._report(point)

    def _report(self, point: Point) -> None:
        """Report the point, unless it lies beyond the epochs in which a trial can be stopped."""
        last = self._trial._request.max_epochs
        if last is None or point[0] <= last:
            self._trial.report(point[1], point[0])

    def _set_curve(self, curve: Curve) -> None:
        first = curve[0][0] if curve else math.inf
        self._trial._replace_curve([old for old in self._epochs_before if old[0] < first] + curve)

    def _check_one_reading(self, candidates: Candidates, final: bool) -> None:
        if readings := candidates.readings(final):
            message = describe_readings(candidates.wanted, readings)
            if not self._is_lenient:
                raise TrialFailed(message, misuse=True)
            self.doubts["readings"] = f"{message} Until then the last one counts, as it did before."

    def _summary_of(self, wanted: Wanted) -> str | None:
        return wanted.summary or self._defined.get(wanted.text)

    def finish(self) -> dict[str, Understood]:
        """Give the trial its whole curve, and return what was made of each metric that appeared.

        Raises:
            TrialFailed: a metric has several readings.
        """
        understood = {}
        for text, candidates in self._candidates.items():
            candidates.settle()
            self._check_one_reading(candidates, final=True)
            if choice := candidates.choose():
                series, summary = (
                    candidates.series[choice.value],
                    self._summary_of(candidates.wanted),
                )
                curve_series = candidates.series[choice.curve]
                if summary in ("max", "min") and len(series.curve) <= 1:
                    series, choice = curve_series, choice._replace(value=choice.curve)
                score = series.extremes.get(summary or "", series.last)
                assert score is not None
                understood[text] = Understood(
                    candidates.wanted,
                    choice.value,
                    series,
                    choice.curve,
                    curve_series,
                    score,
                    summary,
                )
                if text == self._first.text:
                    alone = [(1, score.value)] if math.isfinite(score.value) else []
                    self._set_curve(curve_series.curve or alone)
        return understood

    def source_of(self, name: str) -> str | None:
        return self._candidates[name].wanted.source

    def reading(self, understood: Understood, overridden: list[str] | None) -> dict[str, Any]:
        """Return the trial's reading for the journal, by which later trials are read alike.

        `overridden` names the script's own settings that `wandb.config` replaced, if it used W&B.
        """
        request, origin, earlier = self._trial._request, understood.origin, self._earlier
        doubts = self.doubts | understood.doubts(self.evidence, request.sign, self._length)
        before = Origin(*earlier["value"]) if "value" in earlier else origin
        if (before.source, before.split) != (origin.source, origin.split):
            doubts["source"] = (
                f"trial {request.number} was read otherwise than the earlier ones, whose scores "
                f"came from {source_words(before)}: {understood.describe()}\nIf that is another "
                "quantity, put a `source` or a `pattern` beside the metric's name."
            )
        if overridden and "unfilled_config" in earlier:
            doubts["config"] = earlier["unfilled_config"].format(", ".join(overridden))
        return {
            "uses_wandb": overridden is not None,
            "asked": asked(self._first),
            "sources": [*dict.fromkeys([origin.source, understood.curve_origin.source])],
            "value": [*origin],
            "curve": [*understood.curve_origin],
            "lenient": self._is_lenient,
            "text": understood.describe(),
            "doubts": doubts,
        }


def asked(wanted: Wanted) -> list[str | None]:
    """Return what the user asked for. A stored reading holds only while this stays the same."""
    return [wanted.text, wanted.pattern, wanted.source]
