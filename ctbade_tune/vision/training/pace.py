"""A training that is short of time runs through its learning rate schedule faster."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from ctbade_tune.core.parameters import Params

STEPS_DONE = "steps_done"  # A trial logs the steps that it ran under this name.


@dataclass(frozen=True)
class Pace:
    """A pace gives one training so many seconds, from now."""

    seconds: float = math.inf
    started: float = field(default_factory=time.monotonic)

    @property
    def share_spent(self) -> float:
        return (time.monotonic() - self.started) / max(self.seconds, 1e-9)

    def part(self, parts_left: int) -> Pace:
        """Return an even share of the time that is left."""
        return Pace((self.started + self.seconds - time.monotonic()) / parts_left)


@dataclass(frozen=True)
class Allowance:
    """An allowance limits the time that trainings may take.

    Attributes:
        longest: the seconds for one training.
        deadline: by the wall clock, since it travels to workers on other machines.
        planned: configurations that have seconds of their own, in place of `longest`.
    """

    longest: float = math.inf
    deadline: float = math.inf
    planned: Sequence[tuple[Params, float]] = ()

    def begin(self, params: Params | None = None) -> Pace:
        own = next((seconds for known, seconds in self.planned if known == params), self.longest)
        return Pace(min(own, self.deadline - time.time()))

    def until_the_deadline(self) -> Pace:
        return Pace(self.deadline - time.time())
