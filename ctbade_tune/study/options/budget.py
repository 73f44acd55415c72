"""A budget limits the trials, epochs and time that a study may spend over all its resumes."""

from __future__ import annotations

from dataclasses import astuple, dataclass

from ctbade_tune.core.checks import check_seconds, check_whole
from ctbade_tune.study.storage.state import StudyState


@dataclass(frozen=True)
class Budget:
    n_trials: int | None
    total_epochs: int | None
    timeout: float | None
    patience: int | None = None

    def check(self, max_epochs: int | None) -> None:
        check_whole("patience", self.patience)
        if all(limit is None for limit in astuple(self)):
            raise ValueError("the study has no budget; give n_trials, total_epochs or timeout")
        check_whole("n_trials", self.n_trials)
        check_whole("max_epochs", max_epochs)
        check_whole("total_epochs", self.total_epochs, max_epochs or 1)
        check_seconds("timeout", self.timeout)

    def epochs_left(self, state: StudyState, in_flight: int) -> int | None:
        """Return the epochs left for the next trial if all running trials train to the end.

        The result is None if there is no `total_epochs`.
        """
        if self.total_epochs is None:
            return None
        # Without max_epochs a trial's length is unknown; the mean so far stands in for it.
        usual = state.max_epochs or state.epochs_spent // max(len(state.finished), 1) or 1
        return self.total_epochs - state.epochs_spent - in_flight * usual

    def is_out_of_patience(self, state: StudyState) -> bool:
        return self.patience is not None and state.since_better >= self.patience

    def allows_another(self, state: StudyState, in_flight: int, elapsed: float) -> bool:
        if self.n_trials is not None and len(state.finished) + in_flight >= self.n_trials:
            return False
        if self.is_out_of_patience(state) and not state.queue:
            return False
        if self.timeout is not None and elapsed >= self.timeout:
            return False
        left = self.epochs_left(state, in_flight)
        # A trial that would be cut short waits, as a running one may stop early and leave more.
        return left is None or left >= ((state.max_epochs or 1) if in_flight else 1)

    def share_spent(self, state: StudyState, elapsed: float) -> float:
        """Return the spent fraction, from 0 to 1, of whichever budget is nearest its end."""
        spent = len(state.finished), state.epochs_spent, elapsed, state.since_better
        limits = self.n_trials, self.total_epochs, self.timeout, self.patience
        return min(
            max(used / limit for used, limit in zip(spent, limits, strict=True) if limit), 1.0
        )
