"""The trials that a blend may use, with all the folds that have been trained for them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctbade_tune.classifier.kept_trainings import kept_folder
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.results.result import Result
from ctbade_tune.vision.models.blend import HEAD
from ctbade_tune.vision.models.model import Member
from ctbade_tune.vision.training.auto.runner import NETWORKS, FoldRunner
from ctbade_tune.vision.training.auto.space import family

_KEPT_OF_A_FAMILY = 4


@dataclass(frozen=True, eq=False)
class Candidate:
    trial: TrialRecord
    params: Params  # in full
    logits: Floats  # NaN in the folds that it lacks
    folders: list[Path]
    folds: list[int]

    @property
    def is_head(self) -> bool:
        return bool(self.params["kind"] == HEAD)

    @property
    def networks(self) -> int:
        return 1 if self.is_head else len(self.folds)

    def members(self, runner: FoldRunner, refit: bool) -> list[Member]:
        members = [each for folder in self.folders for each in runner.stored_members(folder) or []]
        return [members[0 if refit else 1]] if self.is_head else members


def fold_folder(result: Result, params: Params, fold: int) -> Path:
    return kept_folder(result, "fold", params, fold)


def candidate_of(runner: FoldRunner, result: Result, trial: TrialRecord) -> Candidate | None:
    """None if its files are gone."""
    folders = [result.directory_of(trial)]
    if trial.state != "complete" or not (own := runner.load(folders[0], weights=False)):
        return None
    params, logits = runner.completed(trial.params), own.logits
    for fold in range(runner.scored_folds, len(runner.splits.folds) * (params["kind"] != HEAD)):
        if further := runner.load(folder := fold_folder(result, params, fold), weights=False):
            logits = np.where(np.isnan(logits), further.logits, logits)
            folders.append(folder)
    folds = np.unique(runner.fold_of_row[~np.isnan(logits[:, 0])]).tolist()
    return Candidate(trial, params, runner.aligned(logits), folders, folds)


def candidates_of(runner: FoldRunner, result: Result) -> list[Candidate]:
    """Best first, and within the limits."""
    ranked = sorted(result.goal.ranked(result.trials), key=lambda t: t.loss(result.goal.first))
    return [each for trial in ranked if (each := candidate_of(runner, result, trial))]


def remove_surplus_networks(candidates: list[Candidate], spared: Candidate | None) -> None:
    """A fine-tuned network takes tens of megabytes, and a head next to nothing."""
    better = Counter[object]()
    for each in candidates:
        better[family(each.params)] += 1
        surplus = not each.is_head and better[family(each.params)] > _KEPT_OF_A_FAMILY
        if surplus and not (spared and spared.trial.number == each.trial.number):
            for folder in each.folders:
                (folder / NETWORKS).unlink(missing_ok=True)
