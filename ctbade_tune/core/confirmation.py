"""A `Confirmation` holds what fresh seeds have shown of one of the best configurations."""

from __future__ import annotations

import math
import statistics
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
