"""This module says how a trial was read, and why its score may not mean what the user thinks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ctbade_tune.core.records import epochs_in
from ctbade_tune.scripts.reading.scores import SOURCES, Evidence, Origin, Score, Wanted, agree
from ctbade_tune.scripts.reading.series import Series
from ctbade_tune.terminal import printable

_SUMMARY_WORDS = {"last": "last", "max": "highest", "min": "lowest"}
_MOST_EVALUATIONS_AN_EPOCH = 3


def source_words(origin: Origin) -> str:
    place = origin.place if origin.source != "tensorboard" else ""
    where = f" {'on' if origin.is_printed else 'in'} {place}" if place else ""
    return ("a progress bar" if origin.form == "bar" else SOURCES[origin.source]) + where


@dataclass(frozen=True)
class Understood:
    """This is what was made of one trial's first metric. `summary` is None unless it was chosen."""

    wanted: Wanted
    origin: Origin
    series: Series
    curve_origin: Origin
    curve_series: Series
    score: Score
    summary: str | None

    def describe(self) -> str:
        """Return the source, the count of epochs, and the record that gave the value."""
        origin, epochs = self.origin, epochs_in(self.curve_series.curve)
        which = f"the {_SUMMARY_WORDS[self.summary or 'last']} report"
        if self.score.is_mean:
            which = f"the running mean of {which}"
        if origin.split and not self.wanted.name.split:
            which += f" for the {origin.split} split"
        length = f"{epochs} epoch{'' if epochs == 1 else 's'}"
        return (
            f"{printable(self.wanted.text)} = {self.score.value:.6g} is {which}, from "
            f"{printable(source_words(origin))}, after {length}:\n  {printable(self.score.record)}"
        )

    def doubts(self, evidence: Evidence, sign: int, length: int | None) -> dict[str, str]:
        """Return a warning with a cure for each topic that gives cause. Less is `sign` 1."""
        found = *self._of_figure(), *self._of_epochs(length), *self._of_choice(evidence, sign)
        return {topic: printable(text) for topic, text in found}

    def _of_figure(self) -> Iterator[tuple[str, str]]:
        name, series, score = repr(self.wanted.text), self.series, self.score
        cure = "Name a figure that the script gives once an epoch, or give a `pattern` for it."
        has_batches = self.origin.form == "batch" and series.most_in_pass > 1
        is_frequent = (
            series.most_in_epoch > _MOST_EVALUATIONS_AN_EPOCH and not series.ends_with_summary
        )
        batch, total = score.counter or (0, None)
        if score.is_mean:
            if total and batch + 1 < total:
                covered = f"{batch} of {total}"
                yield "batch", f"the last running mean of {name} ends at batch {covered}. {cure}"
        elif has_batches or (is_frequent and self.origin.split in ("", "train")):
            yield "batch", f"{name} seems to be one batch's figure, which is mostly noise. {cure}"

    def _of_epochs(self, length: int | None) -> Iterator[tuple[str, str]]:
        name, epochs = repr(self.wanted.text), epochs_in(self.curve_series.curve)
        if self.series.starts_again and not self.series.ends_with_summary:
            yield (
                "restart",
                f"the epochs start again within a trial, and only the last run's {name} counts. "
                "That suits a training in stages. For folds, have the script print their mean, "
                "and name that as the metric.",
            )
        if length and epochs > length + 1:
            yield (
                "length",
                f"{name} was reported for {epochs} epochs, but a training is said to have "
                f"{length}, so trials may be stopped too soon. Use --epochs {epochs}, with a new "
                "run folder.",
            )

    def _of_choice(self, evidence: Evidence, sign: int) -> Iterator[tuple[str, str]]:
        name, other = repr(self.wanted.text), evidence.validation_name
        summary = "min" if sign > 0 else "max"
        best = self.series.extremes.get(summary, self.score).value
        is_named = evidence.best_value is not None and agree(evidence.best_value, best)
        is_last = self.summary is None and not self.series.ends_with_summary
        if is_last and (is_named or evidence.saves_best) and not agree(best, self.score.value):
            yield (
                "best epoch",
                f"the script keeps its best epoch, with {name} at {best:.6g}, but a trial's value "
                f"is the last epoch's, {self.score.value:.6g}. To count the best, put "
                f"`summary: {summary}` beside the metric's name, and use a new run folder.",
            )
        if self.wanted.name.split == "test" or (self.origin.split == "test" and other):
            cure = f"Use {other!r} as the metric" if other else "Tune on a validation split"
            yield (
                "test",
                f"{name} is a test score. Once trials are chosen by it, it is no longer a fair "
                f"estimate for new data. {cure}, with a new run folder.",
            )
