"""A `Confirmation` holds what fresh seeds have shown of one of the best configurations."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Confirmation:
    """This holds the values of a trial's configuration on fresh seeds, and how many failed.

    The trial's own value is not among them, since it was chosen for being high or low.
    """

    number: int
    values: tuple[float, ...]
    failures: int

    @property
    def mean(self) -> float:
        return statistics.fmean(self.values) if self.values else math.nan

    @property
    def std(self) -> float:
        return statistics.stdev(self.values) if len(self.values) > 1 else math.nan

    def __str__(self) -> str:
        count = len(self.values)
        error = f" (standard error {self.std / math.sqrt(count):.2g})" if count > 1 else ""
        failed = f", and failed on {self.failures}" if self.failures else ""
        seeds = f"{count} fresh seed{'' if count == 1 else 's'}"
        return f"trial {self.number} has {self.mean:.6g}{error} on {seeds}{failed}"


def expected_value(ranked: Sequence[Confirmation], sign: float) -> float:
    """Return the value to expect of the winner on another seed, or NaN if no seed has one.

    The winner's own mean is the best of several, and so partly luck. Here each seed in turn is
    left out, and scores whichever finalist the other seeds would choose. `sign` makes a value a
    loss. A clear winner keeps its mean, and no winner gets a better one.
    """
    if not ranked or not (seeds := len(ranked[0].values)):
        return math.nan
    losses = [[sign * value for value in own.values] for own in ranked if len(own.values) == seeds]
    scores = []
    for seed in range(seeds):
        others = [math.fsum(own[:seed] + own[seed + 1 :]) for own in losses]
        tied = [own[seed] for own, rest in zip(losses, others, strict=True) if rest == min(others)]
        scores.append(statistics.fmean(tied))
    return sign * statistics.fmean(scores)
