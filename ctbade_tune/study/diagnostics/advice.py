"""This module warns about mistakes that raise no error, but would silently spoil the search."""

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
_FEWEST_TO_RANK, _FEWEST_ALIKE = 5, 3
_SAME_QUANTITY = "Report and return the same quantity, and keep others with trial.log(name=value)."

_log = logging.getLogger("ctbade_tune")


class Advisor:
    """An advisor watches trials' reports for mistakes, and gives each warning once per call."""

    def __init__(self, state: StudyState) -> None:
        self._state = state
        self._direction, self._sign = state.goal.first, SIGNS[state.goal.first]
        self._seen: list[TrialRecord] = []
        self._warned_topics: set[str] = set()
        self._values_differ = False
        self._finished_at_warning = -_FEWEST_TO_RANK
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
        self._check_script()
        if record.state == "failed" or not record.curve or len(self._seen) >= _TRIALS_WATCHED:
            return
        self._seen.append(record)
        # Without max_epochs the reports do not steer early stopping, and may be of any quantity.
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
        # A warning from the first trial has long scrolled away when the study ends.
        self._warned_topics -= {"alike", *self._state.doubts}
        if len(self._state.finished) - self._finished_at_warning >= _FEWEST_TO_RANK:
            self._check_script()

    def _check_script(self) -> None:
        """Warn of the doubts about a script's reading, and of scores that never differ."""
        state = self._state
        for topic, doubt in state.doubts.items():
            self._warn(topic, doubt)
        if state.reading and not self._values_differ:
            values = [own.value for own in state.finished.values() if own.value is not None]
            self._values_differ = len(set(values)) > 1
            if len(values) >= _FEWEST_ALIKE and not self._values_differ:
                self._warn(
                    "alike",
                    f"all {len(values)} scores so far are the same, {values[0]:.6g}, so the "
                    "parameters seem to have no effect. If the script resumes from a fixed folder, "
                    "give it {trial.directory} as that folder. Otherwise check that it uses its "
                    "arguments or wandb.config, and that it prints enough digits.",
                )

    def _disagrees(self, record: TrialRecord, max_epochs: int) -> bool:
        """Return whether the trial seems to return another quantity than it reports."""
        value, scores = _value_and_scores(record)
        if _matches_reports(value, scores, 1e-4):
            return False
        if any(
            _matches_reports(other, scores[-1:], 1e-6)
            for other in (-value, value * 100, value / 100)
        ):
            return True
        # A loss and an accuracy may be close by chance. So also suspect a first trial whose reports
        # get worse with every epoch, as a loss does when it is maximized.
        losses = [self._sign * score for score in scores]
        if len(self._seen) == 1 and len(losses) >= 5 and all(a < b for a, b in pairwise(losses)):
            return True
        if _matches_reports(value, scores, 0.05):
            return False
        later_half = scores[len(scores) // 2 :]
        if len(scores) >= 3 and all(self._sign * (score - scores[0]) > 0 for score in later_half):
            return True
        low, high = min(scores), max(scores)
        room = max(high - low, 0.25 * max(abs(low), abs(high)))
        return record.epochs >= 0.75 * max_epochs and not low - room <= value <= high + room

    def _ranks_disagree(self) -> bool:
        """Return whether trials with better last reports consistently return worse values."""
        complete = [
            _value_and_scores(record) for record in self._seen if record.state == "complete"
        ]
        others = [
            (value, scores[-1])
            for value, scores in complete
            if not _matches_reports(value, scores, 1e-4)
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
            f"{_describe_curve(record)}. Early stopping takes the reports for the {what} to "
            f"{self._direction}, so it may stop the best trials. {_SAME_QUANTITY}",
        )

    def _check_direction(self, fewest: int) -> None:
        """Warn that the direction may be wrong if nearly all trials get worse with training.

        One such trial proves nothing, since it may have diverged or overfitted.
        """
        steering = [
            record
            for record in self._seen
            if self._state.max_epochs or _matches_reports(*_value_and_scores(record), 1e-4)
        ]
        worse = [record for record in steering if self._chance_of_worsening(record) < 1]
        better = sum(
            self._sign * (record.curve[-1][1] - record.curve[0][1]) < 0 for record in steering
        )
        chance = math.prod(map(self._chance_of_worsening, worse))
        if len(worse) >= fewest + 4 * better and chance < _BY_CHANCE:
            direction, other = sorted(SIGNS, key=lambda name: name != self._direction)
            self._warn(
                "scores",
                f"the reports get worse with training, for direction={direction!r}: those of trial "
                f"{worse[0].number} went {_describe_curve(worse[0])}. If that is progress, the "
                f"search is after the worst trial: start a new study with direction={other!r}.",
            )

    def _chance_of_worsening(self, record: TrialRecord) -> float:
        """Return the chance that noise alone made the curve worsen from its first report.

        The result is 1 if the curve does not clearly worsen.
        """
        losses = [self._sign * score for _, score in record.curve]
        if len(losses) < 3 or min(losses[1:]) <= losses[0]:
            return 1.0
        if all(a < b for a, b in pairwise(losses)):
            return 1 / math.factorial(min(len(losses), 20))
        # Early stopping favours a lucky first report, so its lead must stand out from the noise.
        noise = fmean(abs(a - b) for a, b in pairwise(losses[1:]))
        return 1 / len(losses) if fmean(losses[-2:]) - losses[0] > 3 * noise else 1.0

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned_topics:
            self._warned_topics.add(topic)
            self._finished_at_warning = len(self._state.finished)
            _log.warning("%s", message)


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


def _matches_reports(value: float, scores: list[float], tolerance: float) -> bool:
    """Return whether the value could be a summary of the reports.

    A summary is the last report, an extreme, or a mean of the last few.
    """
    means = [total / count for count, total in enumerate(accumulate(reversed(scores)), 1)]
    # Any value is near some report or mean, so those count only under a tight tolerance.
    usual = [*scores, *means] if tolerance < 0.01 else [scores[-1], min(scores), max(scores)]
    return any(math.isclose(value, summary, rel_tol=tolerance, abs_tol=1e-12) for summary in usual)


def _describe_curve(record: TrialRecord) -> str:
    return f"from {record.curve[0][1]:.4g} to {record.curve[-1][1]:.4g}"
