"""Our strategies through the public API, and the default with one part taken out."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness.tuners import QUIET
from benchmarks.tuners.tasks import EPOCHS, TRAININGS, TRIALS, Meter, Params
from ctbade_tune import Study, Trial, tune
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import Hints
from ctbade_tune.search.screened.search import ScreenedSearch
from ctbade_tune.search.screened.strategy import Screened


class NoSurrogate(ScreenedSearch):
    def scorer(self, in_flight, notes, rng):
        return lambda rows: rng.random(len(rows))


class NoEvolution(ScreenedSearch):
    def breed(self, parents, scale, rate, rng):
        return rng.random(super().breed(parents, scale, rate, rng).shape)


class NoTrack(ScreenedSearch):
    def track_figures(self):
        return {"F": 0.6, "CR": 0.8}


class TrackChoosesMoves(ScreenedSearch):
    """While the track is reversed, which follows a generation without progress, offspring differ
    from the best trial in one coordinate."""

    def breed(self, parents, scale, rate, rng):
        offspring = super().breed(parents, scale, rate, rng)
        if self.track_figures()["reversals"] % 2 == 0:
            return offspring
        count, dimension = offspring.shape
        best = self._vectors[self.ranking()[0]]
        near, far = best + rng.normal(0, 0.1, offspring.shape), rng.random(offspring.shape)
        moved = np.where(rng.random((count, 1)) < 0.5, near, far)
        return np.where(np.eye(dimension)[rng.integers(dimension, size=count)], moved, best)


class TrackWidensExploration(ScreenedSearch):
    @property
    def exploration_now(self):
        return 2.6 if self.track_figures()["reversals"] % 2 else super().exploration_now


class NoTrendNorExploration(ScreenedSearch):
    exploration = 1.0

    def __init__(self, space, seed, hints):
        super().__init__(space, seed, hints)
        self._kernel.terms = lambda rows, features: np.zeros((len(rows), 1))


ABLATIONS = {
    "without the surrogate": NoSurrogate,
    "without DE": NoEvolution,
    "without the track": NoTrack,
    "without trend and exploration factor": NoTrendNorExploration,
    "the track also chooses one-coordinate moves": TrackChoosesMoves,
    "the track also widens exploration": TrackWidensExploration,
}


@dataclass(kw_only=True)
class Ablated(Screened):
    label: str

    def start(self, space: Space, seed: int, hints: Hints) -> ScreenedSearch:
        return ABLATIONS[self.label](space, seed, hints)


def ours_whole(meter: Meter, seed: int, strategy: str) -> None:
    chosen = Ablated(label=strategy) if strategy in ABLATIONS else strategy
    tune(meter.train, meter.space, n_trials=TRIALS, strategy=chosen, seed=seed, **QUIET)


def ours_stopping(meter: Meter, seed: int, strategy: str, stop: bool) -> None:
    def train(params: Params, trial: Trial) -> float:
        errors = []
        for epoch, error in meter.epochs(params):
            errors.append(error)
            trial.report(error, epoch)
        return min(errors)

    options = {"total_epochs": TRAININGS * EPOCHS, "max_epochs": EPOCHS if stop else None}
    tune(train, meter.space, strategy=strategy, seed=seed, **options, **QUIET)


def ours_in_flight(meter: Meter, seed: int, count: int) -> dict[str, Any]:
    """Trials end in the order in which they began, so each is proposed with `count - 1` unknown."""
    space, closest = Space(meter.space), 1.0
    flying: deque[Trial] = deque()
    with Study(meter.space, seed=seed, tracking=False) as study:
        for number in range(TRIALS + count - 1):
            if number < TRIALS:
                new = study.ask()
                for other in flying:
                    gaps = space.encode(new.params) - space.encode(other.params)
                    closest = min(closest, float(np.abs(gaps).max()))
                flying.append(new)
            if number >= count - 1:
                oldest = flying.popleft()
                study.tell(oldest, meter.train(oldest.params))
    return {"closest": closest}
