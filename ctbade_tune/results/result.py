"""This module defines a study's result. Its views import pandas and Matplotlib on first use."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from ctbade_tune.core.confirmation import expected_value
from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.study_record import StudyRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from ctbade_tune.results.findings import Findings


@dataclass(frozen=True, repr=False)
class Result(StudyRecord):
    """`tune` and `load` return this record of a study. In a notebook it displays as a table.

    Attributes:
        trials: the finished trials, by number.
        unfinished: `{number: params}` of running and interrupted trials.
        space: the search space, as the study was given it.
        direction: "minimize", "maximize", or a dict of objectives.
        limits: the limits in force.
        strategy: the strategy's name.
        seed: the study's seed, whether it was given or drawn at random.
        max_epochs: the length of a full training, or None without early stopping.
        run_dir: the run folder.
        sources: the earlier studies that guide the search.
        changes: a sentence for each change of space, `drop` and `enqueue` so far.
    """

    # Without a `run_dir` the files are temporary, and last as long as some result holds this.
    _folder_owner: object = field(default=None, compare=False)

    @cached_property
    def _findings(self) -> Findings:
        from ctbade_tune.results.findings import findings_of

        return findings_of(self)

    @property
    def recommended_trial(self) -> TrialRecord:
        """This is the complete trial that is most likely to be best if trained again.

        The best score is partly luck. After `confirm` the fresh seeds decide, and otherwise each
        score is weighed with those of nearby trials.
        """
        for best in self._confirmations[:1]:
            if best.values:
                return next(trial for trial in self.trials if trial.number == best.number)
        return self._findings.ranking[0] if self._findings.ranking else self.best_trial

    @property
    def confirmed(self) -> DataFrame:
        """This is the `number`, `mean`, `std` and `seeds` of each confirmed trial, best first.

        The figures are of the fresh seeds alone. It is empty unless the study ended with `confirm`.
        """
        from pandas import DataFrame

        rows = [(own.number, own.mean, own.std, len(own.values)) for own in self._confirmations]
        return DataFrame(rows, columns=["number", "mean", "std", "seeds"])

    @property
    def confirmed_value(self) -> float:
        """This is the value to expect of `recommended_trial` on a new seed, and the one to report.

        The first `mean` of `confirmed` is the best of several, and so flatters. Here no seed both
        chooses a configuration and scores it. It is NaN unless the study ended with `confirm`.
        """
        return expected_value(self._confirmations, SIGNS[self.goal.first])

    @cached_property
    def _learning(self) -> list[str]:
        if not self.sources:
            return []
        from ctbade_tune.results.learning import describe_learning

        return describe_learning(self)

    def summary(self) -> str:
        """Return a text with the trial counts, and the best and the recommended trial.

        It also names any range that looks too narrow, and says how much each earlier study has
        helped.
        """
        if self.goal.objectives:
            return "\n".join([super().summary(), *self._learning])
        text, findings = super().summary(), self._findings
        if self._confirmations and self._confirmations[0].values:
            text += f"; {self._confirmations[0]}, and is recommended"
            text += f"; allowing for the luck of that choice, expect {self.confirmed_value:.6g}"
        elif findings.ranking and (pick := findings.ranking[0]).number != self.best_trial.number:
            text += f"; allowing for luck, trial {pick.number} ({pick.value:.6g}) is recommended"
        return "\n".join(filter(None, [text, findings.advice, *self._learning]))

    def to_dataframe(self) -> DataFrame:
        """Return a row for each trial, with a column `params.<name>` for each parameter."""
        from ctbade_tune.results.report.tables import trials_frame

        return trials_frame(self)

    def importance(self) -> dict[str, float]:
        """Return each parameter's share of the explained variation between trials, largest first.

        It is permutation importance in a forest fitted to the trials' ranks. It describes the
        region searched, and is rough below about 30 trials.
        """
        from ctbade_tune.results.report.importance import parameter_importance

        return parameter_importance(self)

    def plot(self, kind: str = "history") -> Figure:
        """Return one of the report's plots as a Matplotlib figure.

        `kind` is "history", "curves", "parallel", "slice", "importance" or "track". A study with
        several objectives or with limits also has its "front".
        """
        from ctbade_tune.results.report.study_plots import plot

        return plot(self, kind)

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the study's report as one self-contained HTML page, and return its path."""
        from ctbade_tune.results.report.pages import write_study_page

        return write_study_page(self, Path(path))

    def __repr__(self) -> str:
        has_best = not self.goal.objectives and self.best_trials(1)
        best = f" with {self.best_params}" if has_best else ""
        return f"<Result: {super().summary()}{best}>"

    def _repr_html_(self) -> str:
        from ctbade_tune.results.report.pages import notebook_view

        return notebook_view(self)
