"""A candidate is a configuration that a model may use, with every training that it has had."""

from __future__ import annotations

import math
import shutil
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctbade_tune.classifier.retraining import (
    DIVERGED,
    FRESH_SEED,
    FURTHER_FOLD,
    REFIT,
    Retraining,
    key_of,
    retrained_root,
)
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.results.result import Result
from ctbade_tune.vision import runner as folders
from ctbade_tune.vision.kinds.base import family
from ctbade_tune.vision.models.description import OUTPUTS, WEIGHTS, Description
from ctbade_tune.vision.runner import Runner

_KEPT_OF_A_FAMILY = 4


class Kept(NamedTuple):
    """A kept training has a folder, the parameters of each network, and held-out outputs.

    A finished job removes the weights that its model does not use, and keeps the rest of this.
    """

    folder: Path
    networks: list[Params]
    outputs: Floats
    has_weights: bool = True


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate holds the trainings of one configuration.

    Attributes:
        trial: None for the untuned configuration, if the search has not tried it.
        params: the complete parameters.
        seeds: trainings on the scored folds. The first is the trial's own, if that is still there.
        folds: trainings on one further fold each.
        refits: trainings on all development images.
    """

    trial: TrialRecord | None
    params: Params
    root: Path
    seeds: list[Kept]
    folds: list[Kept]
    refits: list[Kept]

    @property
    def as_it_ran(self) -> Params:
        """These are the parameters, with the steps that the first training really ran."""
        first = self.seeds[0].networks[0] if self.seeds else {}
        return self.params | ({"steps": first["steps"]} if "steps" in first else {})

    @property
    def searched_outputs(self) -> Floats:
        """It is chosen by these held-out outputs, which are one network's for each fold."""
        return _mean_of_known([self.seeds[0], *self.folds])

    @property
    def averaged_outputs(self) -> Floats:
        return _mean_of_known([*self.seeds, *self.folds])

    def trainings(self, with_refits: bool) -> list[Kept]:
        """Return those with weights, in the order in which a model takes them.

        Each refit takes the place of one seed, which goes to the end. A head's seed is left out,
        since its refit is of the same training.
        """
        refits = self.refits if with_refits else []
        replaced = [
            seed
            for seed, refit in zip(self.seeds, refits, strict=False)
            if refit.folder.parent != seed.folder
        ]
        ordered = *refits, *self.seeds[len(refits) :], *self.folds, *replaced
        return [kept for kept in ordered if kept.has_weights]

    def networks(self, with_refits: bool) -> int:
        return sum(len(kept.networks) for kept in self.trainings(with_refits))

    def folders(self, with_refits: bool, networks: int) -> list[Path]:
        """Return the folders that hold its first so many networks."""
        trainings = self.trainings(with_refits)
        before = accumulate((len(kept.networks) for kept in trainings), initial=0)
        return [kept.folder for kept, n in zip(trainings, before, strict=False) if n < networks]

    def retraining(self, purpose: str, number: int, is_essential: bool = False) -> Retraining:
        folder = self.root / f"{purpose}-{key_of(self.params)}-{number}"
        return Retraining(folder, self.as_it_ran, purpose, number, is_essential)

    def has_diverged(self, seeds: int) -> bool:
        """Return whether it diverged on one of its first so many fresh seeds."""
        jobs = (self.retraining(FRESH_SEED, number) for number in range(seeds))
        return any((job.folder / DIVERGED).exists() for job in jobs)


class Shelf:
    """A shelf finds the trainings that a run folder holds at one moment."""

    def __init__(self, runner: Runner, result: Result) -> None:
        self._runner, self._result, self._root = runner, result, retrained_root(result)
        self._retrained = defaultdict[tuple[str, str], dict[int, Path]](dict)
        for folder in self._root.glob("*-*-*[0-9]"):
            purpose, key, number = folder.name.rsplit("-", 2)
            self._retrained[purpose, key][int(number)] = folder

    def ranked(self) -> list[TrialRecord]:
        """Return the complete trials within the limits, best first."""
        goal = self._result.goal
        return sorted(goal.ranked(self._result.trials), key=lambda trial: trial.loss(goal.first))

    def candidate(self, trial: TrialRecord | None, fresh_seeds: int = 0) -> Candidate:
        """Return a trial's trainings, or those of the defaults. It may have none.

        With a number of `fresh_seeds`, only those count, and nothing that the search has seen.
        """
        params = self._runner.completed(trial.params if trial else {})
        fresh, folds, refits = (
            self._retrained[purpose, key_of(params)]
            for purpose in (FRESH_SEED, FURTHER_FOLD, REFIT)
        )
        own: list[Kept] = []
        if trial and trial.state == "complete" and not fresh_seeds:
            own = self._kept([self._result.directory_of(trial)], params)
        # The first fresh seed stands in for a trial's own training.
        numbers = [n for n in sorted(fresh) if len(own) <= n < (fresh_seeds or math.inf)]
        seeds = own + self._kept(map(fresh.__getitem__, numbers), params)
        free = [
            Kept(folder, Description.read(folder).members, kept.outputs)
            for kept in seeds
            if (folder := kept.folder / folders.REFIT).exists()
        ]
        further = [] if fresh_seeds else self._kept(map(folds.__getitem__, sorted(folds)), params)
        paid = self._kept(map(refits.__getitem__, sorted(refits)), params)
        return Candidate(trial, params, self._root, seeds, further, free or paid)

    def _kept(self, places: Iterable[Path], params: Params) -> list[Kept]:
        kept = []
        for folder in places:
            if (outputs := self._runner.stored_outputs(folder)) is not None:
                networks = Description.read(folder).members
                if agree(networks[0], params):
                    kept.append(Kept(folder, networks, outputs, (folder / WEIGHTS).exists()))
        return kept

    def remove_surplus(self, spared: Collection[int]) -> None:
        """Remove the files of all but each family's best, since a network takes many megabytes."""
        better = Counter[object]()
        for trial in self.ranked():
            params, folder = self._runner.completed(trial.params), self._result.directory_of(trial)
            if self._runner.kind_of(params).is_cheap or not folder.exists():
                continue
            better[family(params)] += 1
            if better[family(params)] > _KEPT_OF_A_FAMILY and trial.number not in spared:
                for surplus in folder, *self._root.glob(f"*-{key_of(params)}-*"):
                    shutil.rmtree(surplus, ignore_errors=True)

    def remove_weights(self, spared: Collection[Path]) -> None:
        """Remove the weights of every training but these. Held-out outputs stay for a resume."""
        places = [
            self._result.directory_of(trial)
            for trial in self._result.trials
            if not self._runner.kind_of(trial.params).is_cheap
        ]
        for (purpose, _), own in self._retrained.items():
            for folder in set(own.values()).difference(spared):
                if purpose == REFIT and not (folder / DIVERGED).exists():  # It has no such outputs.
                    shutil.rmtree(folder, ignore_errors=True)
                places.append(folder)
        for folder in set(places).difference(spared):
            if (folder / OUTPUTS).exists():
                (folder / WEIGHTS).unlink(missing_ok=True)


def agree(stored: Params, params: Params) -> bool:
    """Return whether a network was trained with these parameters. Defaults may have been edited."""
    compared = stored.keys() & params.keys() - {"steps", "backbone"}
    return all(stored[name] == params[name] for name in compared)


def _mean_of_known(trainings: Sequence[Kept]) -> Floats:
    outputs = np.array([kept.outputs for kept in trainings])
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(outputs, axis=0) / (~np.isnan(outputs)).sum(axis=0))
