"""Warnings of mistakes that raise no error, and would spoil the search in silence."""

from __future__ import annotations

import logging
import math
from itertools import accumulate, combinations, pairwise
from statistics import fmean

from ctbade_tune.core.direction import SIGNS
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.study.storage.state import StudyState

_TRIALS_WATCHED = 30  # such a mistake shows early or never
_BY_CHANCE = 0.002
_FEWEST_TO_RANK = 5
_SAME_QUANTITY = "Report and return the same quantity, and keep others with trial.log(name=value)."

_log = logging.getLogger("ctbade_tune")


class Advisor:
    """Gives each warning once in a call."""

    def __init__(self, state: StudyState) -> None:
        self._state = state
        self._direction, self._sign = state.goal.first, SIGNS[state.goal.first]
        self._seen: list[TrialRecord] = []
        self._given: set[str] = set()
        self.total_epochs: int | None = None

    def on_report(self, number: int, epoch: int) -> None:
        name = "max_epochs" if self._state.max_epochs else "total_epochs"
        limit = self._state.max_epochs or self.total_epochs
        if limit and epoch > limit:
            self._warn(
                "epochs",
                f"trial {number} reported epoch {epoch}, but {name}={limit}. If that number counts "
                "steps, early stopping and total_epochs go wrong: pass the epoch to trial.report, "
                f"or give {name} in steps too.",
            )

    def on_finish(self, record: TrialRecord, reports_of_first_epoch: int) -> None:
        if record.state == "failed" or not record.curve or len(self._seen) >= _TRIALS_WATCHED:
            return
        self._seen.append(record)
        # Without max_epochs the reports steer nothing, and may be of anything.
        if record.state == "complete" and (max_epochs := self._state.max_epochs):
            if len(record.curve) == 1 and reports_of_first_epoch >= max(max_epochs, 3) > 1:
                self._warn(
                    "epochs",
                    f"trial {record.number} made all its reports for epoch {record.curve[0][0]}, "
                    "so early stopping cannot work: pass the current epoch to trial.report.",
                )
            if self._disagrees(record, max_epochs) or self._ranks_disagree():
                self._warn_of_disagreement(record)
        self._check_direction(fewest=3)

    def on_close(self) -> None:
        if len(self._seen) >= 3:
            self._check_direction(fewest=1)

    def _disagrees(self, record: TrialRecord, max_epochs: int) -> bool:
        value, scores = _value_and_scores(record)
        if _among(value, scores, 1e-4):
            return False
        if any(_among(other, scores[-1:], 1e-6) for other in (-value, value * 100, value / 100)):
            return True
        # A loss and an accuracy may be close by chance, but a loss falls with every epoch.
        losses = [self._sign * score for score in scores]
        if len(self._seen) == 1 and len(losses) >= 5 and all(a < b for a, b in pairwise(losses)):
            return True
        if _among(value, scores, 0.05):
            return False
        later_half = scores[len(scores) // 2 :]
        if len(scores) >= 3 and all(self._sign * (each - scores[0]) > 0 for each in later_half):
            return True
        low, high = min(scores), max(scores)
        room = max(high - low, 0.25 * max(abs(low), abs(high)))
        return record.epochs >= 0.75 * max_epochs and not low - room <= value <= high + room

    def _ranks_disagree(self) -> bool:
        """Whether the better a trial's last report, the worse what it returns."""
        complete = [_value_and_scores(each) for each in self._seen if each.state == "complete"]
        others = [
            (value, scores[-1]) for value, scores in complete if not _among(value, scores, 1e-4)
        ]
        if len(others) < max(_FEWEST_TO_RANK, len(complete) / 2):
            return False
        opposed = [(a[0] - b[0]) * (a[1] - b[1]) < 0 for a, b in combinations(others, 2)]
        return sum(opposed) > 0.9 * len(opposed)

    def _warn_of_disagreement(self, record: TrialRecord) -> None:
        name = next(iter(self._state.goal.objectives), None)
        what = f"first objective, {name!r}," if name else "value"
        self._warn(
            "scores",
            f"trial {record.number} returned {record.value:.4g}, but its reports went "
            f"{_course(record)}. Early stopping takes the reports for the {what} to "
            f"{self._direction}, so it may stop the best trials. {_SAME_QUANTITY}",
        )

    def _check_direction(self, fewest: int) -> None:
        """One trial may diverge or overfit. If nearly all get worse, better is the other way."""
        steering = [
            each
            for each in self._seen
            if self._state.max_epochs or _among(*_value_and_scores(each), 1e-4)
        ]
        worse = [each for each in steering if self._chance_of_worsening(each) < 1]
        better = sum(self._sign * (r.curve[-1][1] - r.curve[0][1]) < 0 for r in steering)
        chance = math.prod(map(self._chance_of_worsening, worse))
        if len(worse) >= fewest + 4 * better and chance < _BY_CHANCE:
            direction, other = sorted(SIGNS, key=lambda name: name != self._direction)
            self._warn(
                "scores",
                f"the reports get worse with training, for direction={direction!r}: those of trial "
                f"{worse[0].number} went {_course(worse[0])}. If that is progress, the search is "
                f"after the worst trial: start a new study with direction={other!r}.",
            )

    def _chance_of_worsening(self, record: TrialRecord) -> float:
        """How likely noise is to make a curve whose first report is its best; else 1."""
        losses = [self._sign * score for _, score in record.curve]
        if len(losses) < 3 or min(losses[1:]) <= losses[0]:
            return 1.0
        if all(a < b for a, b in pairwise(losses)):
            return 1 / math.factorial(min(len(losses), 20))
        # Stopping favours a lucky first report, so its lead must stand out from the noise.
        noise = fmean(abs(a - b) for a, b in pairwise(losses[1:]))
        return 1 / len(losses) if fmean(losses[-2:]) - losses[0] > 3 * noise else 1.0

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._given:
            self._given.add(topic)
            _log.warning(message)


def warn_of_changed_code(pieces: list[str], state: StudyState) -> None:
    _log.warning(
        "the training code or a setting has changed since the %d stored trials (in: %s), so old "
        "and new scores may not compare."
        " If the change affects them, use a new run_dir, with learn_from= naming "
        "this one.",
        len(state.finished),
        ", ".join(pieces[:5]),
    )


def warn_of_forbidden_best(state: StudyState, space: Space) -> None:
    if numbers := [trial.number for trial in state.front if not space.allows(trial.params)]:
        _log.warning(
            "feasible= now forbids the stored trials %s, which are still the best. Choose among "
            "best_trials() by your rule, or start a new run_dir with initial=result.trials, which "
            "leaves them out.",
            numbers,
        )


def _value_and_scores(record: TrialRecord) -> tuple[float, list[float]]:
    return record.value or 0.0, [score for _, score in record.curve]


def _among(value: float, scores: list[float], tolerance: float) -> bool:
    """Whether the value is what one would make of these reports: the last, an extreme, a mean."""
    means = [total / count for count, total in enumerate(accumulate(reversed(scores)), 1)]
    # Some report or other is near any value, so those count only where the match is close.
    usual = [*scores, *means] if tolerance < 0.01 else [scores[-1], min(scores), max(scores)]
    return any(math.isclose(value, each, rel_tol=tolerance, abs_tol=1e-12) for each in usual)


def _course(record: TrialRecord) -> str:
    return f"from {record.curve[0][1]:.4g} to {record.curve[-1][1]:.4g}"
