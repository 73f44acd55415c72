"""Training by the clock: a training that is short of time runs through its schedule faster."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from ctbade_tune.core.parameters import Params

STEPS_DONE = "steps_done"  # the metric that tells how much of its `steps` a trial had time for


@dataclass(frozen=True)
class Pace:
    """The seconds that one training has, from now."""

    seconds: float = math.inf
    started: float = field(default_factory=time.monotonic)

    @property
    def share_spent(self) -> float:
        return (time.monotonic() - self.started) / max(self.seconds, 1e-9)

    def part(self, parts_left: int) -> Pace:
        return Pace((self.started + self.seconds - time.monotonic()) / parts_left)


@dataclass(frozen=True)
class Allowance:
    """It travels to workers on other machines, so the deadline is by the wall clock."""

    longest: float = math.inf  # seconds for one training
    deadline: float = math.inf
    planned: Sequence[tuple[Params, float]] = ()  # configurations with seconds of their own

    def begin(self, params: Params | None = None) -> Pace:
        own = next((seconds for each, seconds in self.planned if each == params), self.longest)
        return Pace(min(own, self.deadline - time.time()))

    def until_the_deadline(self) -> Pace:
        return Pace(self.deadline - time.time())
