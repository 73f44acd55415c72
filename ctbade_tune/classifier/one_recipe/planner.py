"""The plan of such a job: how long a training may take, and when the search must end."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.one_recipe import greedy
from ctbade_tune.classifier.one_recipe.retraining import Retrainings
from ctbade_tune.classifier.one_recipe.selection import select
from ctbade_tune.classifier.plan import Choices, Selection, report_seconds
from ctbade_tune.results.result import Result
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.vision.models.cost import LATENCY
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.pace import Allowance
from ctbade_tune.vision.training.trainer import ImageTrainer

_KEPT_TRIALS = 20  # with their networks, for the ensemble to be picked from
_FEWEST_TRIALS = 6  # under a time limit, trainings are cut short to make room for so many


class OneRecipe:
    has_own_opening = False

    def __init__(
        self, trainer: ImageTrainer, choices: Choices, workers: Workers, clock: Clock
    ) -> None:
        self._trainer, self._choices, self._workers, self._clock = trainer, choices, workers, clock
        self._networks = 2 * (choices.finalists or 0) or (greedy.MOST if choices.ensemble else 1)
        # The model's networks and the untuned one's. Without a refit, the trials' own serve.
        rounds = bool(choices.finalists) + 2 * choices.refit + (not choices.refit)
        self._final_rounds = math.ceil(rounds * self._networks / (workers.n_workers or 1))
        self._closing = report_seconds(trainer.splits)
        self._scoring = 0.0
        whole = (clock.limit or math.inf) - self._closing
        self._longest = self._usual = whole / (self._final_rounds + _FEWEST_TRIALS)

    @property
    def allowance(self) -> Allowance:
        return Allowance(self._longest)

    def keywords(self, study: dict[str, Any]) -> dict[str, Any]:
        return {"keep_best": _KEPT_TRIALS, **study} if self._choices.finalists is None else study

    def has_time(self) -> bool:
        final = self._final_rounds * self._usual + self._closing + self._scoring
        return self._clock.limit is None or self._clock.left > final + self._usual

    def observe(self, result: Result) -> None:
        best = result.pareto_trials[: self._networks] + result.trials[:1]
        self._usual = min(max(trial.duration for trial in best), self._longest)
        # Of the model and the untuned one, each image and its mirror image, in batches.
        latency = max(trial.metrics.get(LATENCY, 0.0) for trial in best) / 1000
        self._scoring = self._networks * latency * len(self._trainer.splits.test)

    def early_model(self, result: Result) -> Classifier | None:
        runner = self._trainer.runner
        members = runner.stored_members(result.directory_of(result.pareto_trials[0]))
        return runner.classifier(members) if members else None

    def select(self, result: Result) -> Selection:
        self._clock.stage("Making the final model, and an untuned one to compare it with")
        self.observe(result)
        spare = (self._clock.left - self._closing - self._scoring) / self._final_rounds
        # A resume may find no time left, and a network of three steps would be of no use.
        allowance = Allowance(min(max(spare, self._usual / 2), 1.5 * self._longest))
        runner = replace(self._trainer.runner, allowance=allowance)
        store = Retrainings(runner, result, self._workers, self._clock.stage)
        return select(runner, result, self._choices, store)
