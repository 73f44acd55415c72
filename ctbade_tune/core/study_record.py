"""A `StudyRecord` holds a whole study's trials and settings as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from ctbade_tune.core.confirmation import Confirmation
from ctbade_tune.core.direction import SIGNS, Directions
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.limits import Limits, describe_limits, describe_misses, excess
from ctbade_tune.core.parameters import Parameter, Params
from ctbade_tune.core.records import TrialRecord, trial_folder
from ctbade_tune.core.sources import Source
from ctbade_tune.errors import StudyError
from ctbade_tune.terminal import printable


@dataclass(frozen=True, repr=False)
class StudyRecord:
    """A study record holds a study's settings and its finished `trials`, sorted by number.

    `unfinished` maps the number of each unfinished trial to its parameters.
    """

    trials: list[TrialRecord]
    unfinished: dict[int, Params]
    space: dict[str, Parameter]
    direction: Directions
    strategy: str
    seed: int
    max_epochs: int | None
    run_dir: Path
    limits: Limits = field(default_factory=dict, kw_only=True)
    sources: tuple[Source, ...] = field(default=(), kw_only=True)
    changes: tuple[str, ...] = field(default=(), kw_only=True)
    _confirmations: tuple[Confirmation, ...] = field(default=(), kw_only=True)  # best first
    _latest: int | None = field(default=None, kw_only=True, compare=False)

    @property
    def latest_trial(self) -> TrialRecord:
        """Return the trial that finished last, which with workers need not be `trials[-1]`."""
        for trial in self.trials:
            if trial.number == self._latest:
                return trial
        raise StudyError("no trial has finished yet")

    @property
    def goal(self) -> Goal:
        """This holds the study's objectives together with its limits."""
        return Goal(self.direction, self.limits)

    def meets_limits(self, trial: TrialRecord) -> bool:
        """Return whether the trial logged every limited metric, each within its limits."""
        return not excess(self.limits, trial.metrics)

    @property
    def pareto_trials(self) -> list[TrialRecord]:
        """Return the complete trials within the limits that no other trial dominates.

        They are sorted by the first objective.
        """
        return self.goal.front(self.trials)

    def best_trials(self, count: int | None = None) -> list[TrialRecord]:
        """Return the best `count` complete trials within the limits, or all, best first.

        Of two equal trials, the earlier comes first.
        """
        if names := list(self.goal.objectives):
            raise StudyError(
                f"a study of several objectives, {names}, has no one best trial; choose among "
                "result.pareto_trials, whose `metrics` hold the objectives"
            )
        return self.goal.ranked(self.trials)[:count]

    @property
    def best_trial(self) -> TrialRecord:
        """Return the best complete trial within the limits.

        Raises:
            StudyError: there is none yet, or there are several objectives.
        """
        for trial in self.best_trials(1):
            return trial
        raise StudyError(
            self._describe_unmet_limits()
            or f"none of the {len(self.trials)} trials so far is complete"
        )

    @property
    def best_params(self) -> Params:
        """Return the parameters of `best_trial`."""
        return dict(self.best_trial.params)

    @property
    def best_value(self) -> float:
        """Return the score of `best_trial`. It is partly luck; see `recommended_trial`."""
        return SIGNS[self.goal.first] * self.best_trial.loss(self.goal.first)

    @property
    def best_directory(self) -> Path:
        """Return the folder of the files that the best trial wrote to `trial.directory`."""
        return self.directory_of(self.best_trial)

    def directory_of(self, trial: TrialRecord) -> Path:
        """Return the trial's `trial.directory`, which exists only if `keep_best` kept it."""
        return trial_folder(self.run_dir, trial.number)

    def summary(self) -> str:
        """Return one line with the counts of trials, and the best value or the Pareto front."""
        states = [trial.state for trial in self.trials]
        counts = [f"{states.count(state)} {state}" for state in ("complete", "stopped", "failed")]
        if ended := sum(t.value is None and bool(self._describe_misses(t)) for t in self.trials):
            counts[1] += f", {ended} of them at a limit before training"
        if dropped := states.count("dropped"):
            counts.append(f"{dropped} dropped")
        if self.unfinished:
            counts.append(f"{len(self.unfinished)} unfinished")
        text = f"{len(states)} trials ({', '.join(counts)})"
        if not (front := self.pareto_trials):
            return "; ".join(filter(None, [text, self._describe_unmet_limits()]))
        if self.limits:
            within = sum(map(self.goal.accepts, self.trials))
            text += f"; {within} complete within the limits ({describe_limits(self.limits)})"
        if not self.goal.objectives:
            return f"{text}; best {self.best_value:.6g} in trial {front[0].number}"
        spans = [
            f"{printable(name)} {_span([trial.metrics[name] for trial in front])}"
            for name in self.goal.objectives
        ]
        return f"{text}; {len(front)} on the front, with {', '.join(spans)}"

    def _describe_misses(self, trial: TrialRecord) -> str:
        return "" if trial.state == "failed" else describe_misses(self.limits, trial.metrics)

    def _describe_unmet_limits(self) -> str:
        """Return text that names the trial nearest to the limits, or "" if none misses them.

        It explains why a study has no best trial.
        """
        if not (missing := self.goal.nearest(self.trials)):
            return ""
        nearest, text = missing[0], "no complete trial meets the limits"
        absent = [name for name in self.limits if name not in nearest.metrics]
        found = [self._describe_misses(nearest), *(f"no {name!r} logged" for name in absent)]
        about = ", ".join(filter(None, found))
        return f"{text}: the nearest is trial {nearest.number}, with {about}, from {nearest.params}"


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{extreme(values):.4g}" for extreme in (min, max)))
