"""Early stopping: at each rung a trial goes on only if it is in the better half of those there."""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence

_RUNGS = (1 / 8, 1 / 4, 1 / 2)  # of a whole training


class StoppingRule:
    def __init__(self, max_epochs: int) -> None:
        rungs = {max(round(max_epochs * share), 1) for share in _RUNGS} - {max_epochs}
        self._losses: dict[int, list[float]] = {rung: [] for rung in sorted(rungs)}

    def observe(self, curve: Sequence[tuple[int, float]]) -> None:
        """Take in a finished trial's (epochs done, loss) pairs."""
        for rung, losses in self._losses.items():
            reached = next((at for at, (done, _) in enumerate(curve) if done >= rung), None)
            if reached is not None:
                insort(losses, min(loss for _, loss in curve[: reached + 1]))

    def thresholds(self) -> list[tuple[int, float]]:
        """(rung, the worst loss that goes on), for each rung that a trial has reached."""
        return [(rung, seen[(len(seen) - 1) // 2]) for rung, seen in self._losses.items() if seen]
