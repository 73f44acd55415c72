"""From an "auto" study's trials to its model. It reads no test image."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ctbade_tune.classifier.auto import blending
from ctbade_tune.classifier.auto.candidates import (
    Candidate,
    candidate_of,
    candidates_of,
    fold_folder,
)
from ctbade_tune.classifier.auto.effort import CostModel
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.kept_trainings import train_into
from ctbade_tune.classifier.plan import Choices, Selection
from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.errors import StudyError
from ctbade_tune.results.result import Result
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.trial import Trial
from ctbade_tune.vision.metrics import fit_decision
from ctbade_tune.vision.models.blend import feature_set
from ctbade_tune.vision.models.cost import COSTS, LATENCY
from ctbade_tune.vision.models.model import Classifier, Member
from ctbade_tune.vision.training.auto.runner import FoldRunner
from ctbade_tune.vision.training.auto.space import family
from ctbade_tune.vision.training.pace import Allowance

_LEAST_OF_ITS_TIME = 0.6  # a fold that cannot have this share of its seconds is not begun


class Part(NamedTuple):
    candidate: Candidate
    share: float  # the parts' add up to 1
    scale: float  # the inverse of its temperature
    networks: int


@dataclass(frozen=True)
class FinalModel:
    """`families` are in the portfolio's order: the first trial of the best is the untuned model."""

    runner: FoldRunner
    choices: Choices
    effort: CostModel
    families: Sequence[tuple[str, str]]
    most_testing_seconds: float

    def select(self, result: Result) -> Selection:
        parts, pool = self._parts(result)
        model, rows, logits = self._calibrated(parts, pool)
        untuned = None
        if plain := self.untuned(result):
            untuned = self._calibrated(self._blend([plain]), [plain])[0]
        finalists: list[dict[str, Any]] = [
            {
                "trial": each.candidate.trial.number,
                "params": each.candidate.trial.params,
                "search_score": each.candidate.trial.value,
                "fresh_scores": [],
                "trainings": each.networks,
                "share": each.share,
            }
            for each in sorted(parts, key=lambda part: -part.share)
        ]
        latency = _total(parts, lambda each: each.trial.metrics.get(LATENCY, math.nan))
        known = None if math.isnan(latency) else latency
        return Selection(model, rows, logits, untuned, finalists, known)

    def untuned(self, result: Result) -> Candidate | None:
        runner = self.runner
        for wanted in self.families:
            own = (t for t in result.trials if family(runner.completed(t.params)) == wanted)
            if (trial := next(own, None)) and (found := candidate_of(runner, result, trial)):
                return found
        return None

    def seconds_needed(self, result: Result) -> tuple[float, float]:
        """To score the test split with the blend as it stands; and to train the folds it lacks."""
        parts = self._parts(result)[0]
        folds = sum(self._fold_seconds(each) for each, _ in self._missing_folds(parts))
        return self._testing_seconds(result, parts), folds

    def train_further_folds(
        self, result: Result, workers: Workers, clock: Clock, closing: float, usual_seconds: float
    ) -> None:
        """More folds tell close rivals apart, and give the model more networks and more images."""
        parts, slots = self._parts(result)[0], workers.n_workers or 1
        testing = self._testing_seconds(result, parts)
        spare = clock.left - closing - testing if clock.limit else usual_seconds
        jobs = {}
        for candidate, fold in self._missing_folds(parts):
            training, scoring = (
                self.effort.network(candidate.params),
                self.effort.testing(candidate.params),
            )
            needed = training / slots + scoring
            grown = [p._replace(networks=p.networks + (p.candidate is candidate)) for p in parts]
            if (
                needed <= spare
                and _LEAST_OF_ITS_TIME * training <= spare
                and self._fits(result, grown)
            ):
                job = {"params": candidate.params, "fold": fold, "seconds": training}
                jobs[fold_folder(result, candidate.params, fold)] = job
                parts, spare, testing = grown, spare - needed, testing + scoring
        if not jobs:
            return
        clock.stage(f"Training {len(jobs)} further folds of the best trials")
        allowance = Allowance(deadline=clock.deadline(closing + testing))
        train = partial(_train_fold, replace(self.runner, allowance=allowance))
        for count, _ in enumerate(train_into(jobs, train, workers, result.seed), 1):
            clock.stage(f"further fold {count} of {len(jobs)}")

    def _missing_folds(self, parts: list[Part]) -> list[tuple[Candidate, int]]:
        """First those that would take over the most weight."""
        wanted = []
        for candidate, share, _, networks in parts if self.choices.ensemble else ():
            folds = [n for n in range(len(self.runner.splits.folds)) if n not in candidate.folds]
            wanted += [(share / (networks + at), candidate, n) for at, n in enumerate(folds, 1)]
        return [(each, fold) for _, each, fold in sorted(wanted, key=lambda row: -row[0])]

    def _fold_seconds(self, candidate: Candidate) -> float:
        return self.effort.network(candidate.params) + self.effort.testing(candidate.params)

    def _testing_seconds(self, result: Result, parts: list[Part]) -> float:
        plain = self.untuned(result)
        if plain and all(each.candidate.trial.number != plain.trial.number for each in parts):
            parts = [*parts, Part(plain, 0.0, 1.0, plain.networks)]
        return _total(parts, lambda each: self.effort.testing(each.params))

    def _parts(self, result: Result) -> tuple[list[Part], list[Candidate]]:
        """The blend within the limits, and the candidates that it was chosen from."""
        pool = candidates_of(self.runner, result)
        if not pool:
            raise StudyError(
                f"the networks of all trials are gone from {result.run_dir}; run more trials"
            )
        while True:
            parts = self._blend(pool)
            while not self._fits(result, parts) and any(each.networks > 1 for each in parts):
                several = (at for at, each in enumerate(parts) if each.networks > 1)
                at = min(several, key=lambda at: parts[at].share / parts[at].networks)
                parts[at] = parts[at]._replace(networks=parts[at].networks - 1)
            if self._fits(result, parts) or len(parts) == 1:
                return parts, pool
            pool.remove(min(parts, key=lambda each: each.share).candidate)

    def _fits(self, result: Result, parts: list[Part]) -> bool:
        for name in COSTS:
            most = result.limits.get(name, (None, None))[1]
            if most is not None and _total(parts, partial(_logged, name)) > most:
                return False
        testing = _total(parts, lambda each: self.effort.testing(each.params))
        return testing <= self.most_testing_seconds

    def _blend(self, pool: list[Candidate]) -> list[Part]:
        shares, scales = self._blender(pool).fit(np.ones(len(self.runner.fold_of_row), bool))
        return [
            Part(each, float(share), float(scale), each.networks if self.choices.ensemble else 1)
            for each, share, scale in zip(pool, shares, scales, strict=True)
            if share
        ]

    def _blender(self, pool: list[Candidate]) -> blending.Blender:
        rows = self.runner.splits.validation
        return blending.Blender(
            np.array([each.logits for each in pool]),
            [family(each.params) for each in pool],
            self.runner.data.labels[rows],
            single=not self.choices.ensemble,
        )

    def _calibrated(
        self, parts: list[Part], pool: list[Candidate]
    ) -> tuple[Classifier, Ints, Floats]:
        runner, choices = self.runner, self.choices
        rows = runner.splits.validation
        logits = self._blender(pool).cross_fitted(runner.splits.groups[rows])
        known = ~np.isnan(logits[:, 0])
        rows, logits = rows[known], logits[known]
        labels, groups = runner.data.labels[rows], runner.splits.groups[rows]
        decision = fit_decision(labels, logits, choices.positive, choices.sensitivity, groups)
        model = runner.blended(*zip(*self._weighted_members(parts), strict=True))
        return replace(model, decision=decision), rows, logits

    def _weighted_members(self, parts: list[Part]) -> list[tuple[Member, float]]:
        """Heads on the same features are linear in them, so their sum is one head."""
        heads, networks = defaultdict(list), []
        for candidate, share, scale, count in sorted(parts, key=lambda part: -part.share):
            members = candidate.members(self.runner, self.choices.refit)[:count]
            if candidate.is_head:
                heads[feature_set(candidate.params)].append((members[0], share * scale))
            else:
                networks += [(each, share * scale / count) for each in members]
        return [*((_summed(each), 1.0) for each in heads.values()), *networks]


def _summed(heads: list[tuple[Member, float]]) -> Member:
    """A head of fewer depths has no weights for the last columns."""
    deepest = max((member for member, _ in heads), key=lambda member: member.params["depths"])
    total = {name: torch.zeros_like(each) for name, each in deepest.weights.items()}
    for member, weight in heads:
        for name, own in member.weights.items():
            total[name][..., : own.shape[-1]] += weight * own
    return Member(deepest.params, total)


def _logged(name: str, candidate: Candidate) -> float:
    return candidate.trial.metrics[name]


def _total(parts: Iterable[Part], cost: Any) -> float:
    """Heads on the same features count once."""
    costs: dict[object, float] = {}
    for each, _, _, networks in parts:
        key = feature_set(each.params) or each.trial.number
        costs[key] = max(cost(each) * networks, costs.get(key, 0.0))
    return float(sum(costs.values()))


def _train_fold(runner: FoldRunner, job: dict[str, Any], trial: Trial) -> float:
    """Runs on a worker. It writes nothing if the time is too short, or the training diverges."""
    if runner.allowance.begin().seconds >= _LEAST_OF_ITS_TIME * job["seconds"]:
        try:
            trained = runner.train_folds(job["params"], trial.seed, [job["fold"]])
        except FloatingPointError:
            return 0.0
        runner.save(trained, trial.directory)
    return 0.0
