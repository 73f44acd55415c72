"""`Plan` steers one job: how its search opens, when it ends, and what is trained after it."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctbade_tune.classifier import portfolio
from ctbade_tune.classifier.budget import Budget
from ctbade_tune.classifier.candidates import Shelf
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.costs import CostModel, measured_speed, nominal_speed
from ctbade_tune.classifier.retraining import FRESH_SEED, FURTHER_FOLD, REFIT, Retraining, retrain
from ctbade_tune.classifier.selection import Selector
from ctbade_tune.core.limits import read_limits
from ctbade_tune.results.result import Result
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.options.earlier.sources import listed_sources
from ctbade_tune.vision.kinds.base import family
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.pace import Allowance

_PURPOSES = {FURTHER_FOLD: "a further fold", FRESH_SEED: "a fresh seed", REFIT: "a refit"}


class Plan:
    """`study` holds the caller's keywords for `tune`, and `earlier` what a resume finds."""

    def __init__(
        self,
        runner: Runner,
        choices: Choices,
        clock: Clock,
        study: Mapping[str, Any],
        earlier: Result | None,
    ) -> None:
        self._runner, self._clock, self._study, self._earlier = runner, clock, study, earlier
        # There is no trial_timeout: a refit is longer than the trial that it repeats.
        workers = Workers(study.get("n_workers"), None, study.get("client"), study.get("resources"))
        workers.check()
        self._workers, self._slots = workers, workers.n_workers or 1
        speed = measured_speed(runner, workers) if clock.limit else nominal_speed(runner.device)
        self._costs = costs = CostModel(runner, speed)
        kept = earlier.limits if earlier else {}
        limits = kept if study.get("limits") is None else read_limits(study["limits"])
        self.budget = budget = Budget(runner, costs, clock, study, limits)
        self._rows, families = list[portfolio.Row](), []
        if runner.recipe.has_portfolio:
            self._rows = portfolio.rows_for(runner.data.size, runner.backbones)
            recipes = portfolio.ranked_recipes(self._rows)
            budget.open_with(recipes, self._slots, earlier)
            tried = [trial.params for trial in earlier.trials] if earlier else []
            families = [family(runner.completed(p)) for p in (*recipes, *tried, *budget.opening)]
        families = list(dict.fromkeys(families))
        self.selector = Selector(runner, choices, costs, families, budget.most_testing_seconds)

    @property
    def where(self) -> str:
        """A line that says where the trials train."""
        if self._workers.client is not None:
            return "Training on the cluster's workers"
        device = self._runner.device
        return (
            f"Training on {device.description}, in {str(device.half or 'float32').split('.')[-1]}"
        )

    def keywords(self) -> dict[str, Any]:
        """Return the keywords for `tune`: the caller's, with the opening and the budget's rule."""
        study, sources = self._study, listed_sources(self._study.get("learn_from"))
        # A resume that names no source keeps all that the study has stored.
        names_sources = sources is not None or not (self._earlier and self._earlier.trials)
        learns = resolve(study.get("strategy", "screened")).learns_from_sources
        if self._rows and learns and names_sources:
            sources = [*(sources or []), portfolio.as_history(self._rows)]
        keywords = {"keep_best": None, **study, "learn_from": sources}
        keywords |= {"initial": [*study["initial"], *self.budget.opening]}
        if self._clock.limit is not None:  # The clock then shows the progress.
            keywords |= {"n_trials": study.get("n_trials") or sys.maxsize, "progress": False}
        return keywords | {"feasible": self.budget.allows}

    def observe(self, result: Result) -> None:
        """Remove the networks that no model will use, and update the budget."""
        self.budget.learn(result)
        if "keep_best" not in self._study:
            untuned = self.selector.untuned_candidate(result)
            spared = [
                *result.pareto_trials,
                *([untuned.trial] if untuned and untuned.trial else []),
            ]
            Shelf(self._runner, result).remove_surplus({trial.number for trial in spared})
        if self._clock.limit is not None:
            seconds = {True: 0.0, False: 0.0}
            for job in self.selector.wanted_trainings(result):
                seconds[job.purpose == FURTHER_FOLD] += self._added_seconds(job)
            testing = self.selector.testing_seconds(result)
            self.budget.keep_back(testing, retraining=seconds[False], folds=seconds[True])

    def train_the_rest(self, result: Result) -> None:
        """Run the trainings that the models still lack, as far as the time allows."""
        clock, budget, offered = self._clock, self.budget, set[Path]()
        for_folds = budget.seconds_for_folds
        while wanted := [
            j for j in self.selector.wanted_trainings(result) if j.folder not in offered
        ]:
            offered |= {job.folder for job in wanted}
            testing = self.selector.testing_seconds(result) if clock.limit else 0.0
            spare, jobs = clock.left - budget.closing - testing, []
            for job in wanted:
                is_fold, needed = job.purpose == FURTHER_FOLD, self._added_seconds(job)
                if job.is_essential or needed <= min(spare, for_folds if is_fold else math.inf):
                    jobs.append((job, self._training_seconds(job)))
                    spare, for_folds = spare - needed, for_folds - (needed if is_fold else 0.0)
                    testing += needed - jobs[-1][1] / self._slots
            if jobs:
                clock.stage(f"Training the best configurations {len(jobs)} more times")
                deadline = clock.deadline(budget.closing + testing)
                allowance = Allowance(budget.allowance.longest, deadline)
                runner = replace(self._runner, allowance=allowance)
                for count, job in enumerate(retrain(runner, result, self._workers, jobs), 1):
                    clock.stage(f"retraining {count} of {len(jobs)}: {_PURPOSES[job.purpose]}")
            if any(job.purpose == FURTHER_FOLD for job, _ in jobs):
                for_folds = 0.0  # The blend that they lead to is final.

    def _training_seconds(self, job: Retraining) -> float:
        costs = self._costs
        seconds = (
            costs.trial(job.params) if job.purpose == FRESH_SEED else costs.network(job.params)
        )
        return min(seconds, self.budget.longest) if self._clock.limit else seconds

    def _added_seconds(self, job: Retraining) -> float:
        """Return what a retraining adds to the job. A further fold is also one more to test."""
        testing = self._costs.testing(job.params) if job.purpose == FURTHER_FOLD else 0.0
        return self._training_seconds(job) / self._slots + testing
