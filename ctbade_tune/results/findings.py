"""This module finds the best trial after allowing for luck, and the ranges that look too narrow.

Each complete trial's score is shrunk toward the mean of a freshly fitted Gaussian process, the more
so the noisier the scores are. From ten trials on, a bound is reported if the recommended trial and
one of the next two lie near it, and the process is confident that a step inward is worse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Choice, Float, Floats, Int, Parameter, is_number
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.core.study_record import StudyRecord
from ctbade_tune.search.base import Proposal
from ctbade_tune.search.surrogate.curves import Curves, outcome_of, rungs_of
from ctbade_tune.search.surrogate.gaussian_process import Kernel, Posterior, most_telling
from ctbade_tune.threads import one_blas_thread

_FIT_STEPS = 10
# This much variance about the smooth surrogate is assumed to be real. The fitted noise is luck.
_ROUGHNESS = 0.05
_FEWEST_FOR_BOUNDS = 10
_LEADERS = 3
_EDGE, _INWARD = 0.08, 0.6  # what counts as near a bound, and a step inward, as shares of a range
_MIN_LEAD = 1.5  # standard deviations by which the step inward must be worse


@dataclass(frozen=True)
class Bound:
    """A bound is one end of a parameter's range that the best trials crowd against."""

    name: str
    parameter: Parameter
    upper: bool

    @property
    def value(self) -> Any:
        return self.parameter.decode(float(self.upper))

    @property
    def wider(self) -> Float | Int | None:
        """This is the parameter with its range half as wide again, or None if it cannot grow.

        The range does not grow past 0 or 1, where many ranges end by nature.
        """
        old = self.parameter
        if isinstance(old, Choice):
            return None
        near, far = (old.high, old.low) if self.upper else (old.low, old.high)
        end = near * (near / far) ** 0.5 if old.log else near + (near - far) / 2
        whole = isinstance(old, Int)
        for natural in (1, 0) if whole or self.upper else (0,):
            if min(near, end) <= natural <= max(near, end) and not (whole and self.upper):
                end = natural
                break
        if old.step:  # old trials must stay on the grid
            end = near + int((end - near) / old.step * (1 + 1e-9)) * old.step
        end = int(end) if whole else float(f"{end:.12g}" if old.step else f"{end:.3g}")
        if not (end > near if self.upper else end < near):
            return None
        return replace(old, **{"high" if self.upper else "low": end})  # type: ignore[arg-type]

    def __str__(self) -> str:
        side = "upper" if self.upper else "lower"
        text = f"{self.name!r} at its {side} bound, {self.value:.6g}"
        if wider := self.wider:
            text += f" (try the range {wider.low} to {wider.high})"
        return text


@dataclass(frozen=True)
class Findings:
    """This holds the trials ranked with luck allowed for, and the bounds that look too tight."""

    ranking: list[TrialRecord]  # the eligible trials, by the loss expected if trained again
    bounds: list[Bound]

    @property
    def advice(self) -> str:
        """This is the advice to widen the space, or an empty string if no bound is too tight."""
        if not self.bounds:
            return ""
        return (
            f"The best trials press against the space: {'; '.join(map(str, self.bounds))}. If a "
            "range can be wider, widen it and resume with change_space=True (--change-space)."
        )


def findings_of(study: StudyRecord) -> Findings:
    """Return the study's findings.

    The default search's surrogate is fitted afresh, so this works for a study of any strategy and
    any release.
    """
    complete = study.best_trials()
    if len(complete) < 2:
        return Findings(complete, [])
    space, direction = Space(study.space), study.goal.first
    # A failure tells the search to keep away, but says nothing of a neighbour's luck.
    is_eligible = study.goal.accepts
    others = [trial for trial in study.trials if trial.value is not None and not is_eligible(trial)]
    seen = most_telling(complete + sorted(others, key=lambda trial: trial.loss(direction)))
    with one_blas_thread():
        rows, posterior = fitted_posterior(study, seen, Kernel(space))
        smooth = posterior.predict(rows)[0]
        earned = _ROUGHNESS / (_ROUGHNESS + posterior.noise)
        expected = smooth + earned * (posterior.observed - smooth)
        order = [i for i in np.argsort(expected, kind="stable") if is_eligible(seen[i])]
        ranking = [seen[index] for index in order]
        enough = len(seen) >= _FEWEST_FOR_BOUNDS
        bounds = list(_tight_bounds(space, rows[order[:_LEADERS]], posterior)) if enough else []
    ranked = {trial.number for trial in ranking}
    return Findings(ranking + [trial for trial in complete if trial.number not in ranked], bounds)


def fitted_posterior(
    study: StudyRecord, seen: list[TrialRecord], kernel: Kernel
) -> tuple[Floats, Posterior]:
    """Return the `seen` trials as rows of the unit cube, and the surrogate fitted to them."""
    space, direction = Space(study.space), study.goal.first
    rows = np.array([space.nearest(trial.params) for trial in seen])
    outcomes = [
        outcome_of(
            Proposal(row),
            trial.loss(direction),
            trial.losses(direction),
            trial.state == "stopped",
            study.max_epochs,
        )
        for row, trial in zip(rows, seen, strict=True)
    ]
    curves = Curves(outcomes, len(rungs_of(study.max_epochs)))
    settings = kernel.refit(rows, curves, kernel.prior, _FIT_STEPS)
    return rows, Posterior(kernel, settings, rows, curves, rows[:0])


def _tight_bounds(space: Space, leaders: Any, posterior: Posterior) -> Iterator[Bound]:
    """Yield the bounds that the best trials crowd against.

    A search also leaves unimportant parameters on their bounds, so a bound counts only if a step
    inward is known to hurt.
    """
    for column, (name, parameter) in enumerate(space.parameters.items()):
        if not _is_a_range(parameter):
            continue
        upper = bool(leaders[0, column] > 0.5)
        end = float(space.snap(np.full((1, len(space)), float(upper)))[0, column])
        at_the_end = np.abs(leaders[:, column] - end) <= _EDGE
        if not at_the_end[0] or at_the_end.mean() <= 0.5:
            continue
        steps = np.tile(leaders[0], (3, 1))
        steps[:, column] = end + np.array([0, _EDGE, _INWARD]) * (-1 if upper else 1)
        steps = space.snap(steps)
        outermost, near, _ = posterior.predict(steps)[0]
        if outermost <= near and posterior.lead(steps[0], steps[2]) > _MIN_LEAD:
            yield Bound(name, parameter, upper)


def _is_a_range(parameter: Parameter) -> bool:
    """Return whether the parameter is numeric and ordered, with values between its two ends."""
    if isinstance(parameter, Choice):
        values = list(parameter.values)
        if not (parameter.ordered and all(map(is_number, values)) and values == sorted(values)):
            return False
    return parameter.levels not in (1, 2)
