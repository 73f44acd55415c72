"""`Plan` steers one job: how its search opens, when it ends, and what is trained after it."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctbade_tune.classifier import portfolio
from ctbade_tune.classifier.budget import Budget
from ctbade_tune.classifier.candidates import Shelf
from ctbade_tune.classifier.choices import Choices
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.costs import CostModel, measured_speed, nominal_speed
from ctbade_tune.classifier.retraining import FRESH_SEED, FURTHER_FOLD, REFIT, retrain
from ctbade_tune.classifier.selection import Selector
from ctbade_tune.core.limits import read_limits
from ctbade_tune.results.result import Result
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.options.earlier.sources import listed_sources
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.pace import Allowance

Keywords = Mapping[str, Any]

_PURPOSES = {FURTHER_FOLD: "a further fold", FRESH_SEED: "a fresh seed", REFIT: "a refit"}


class Plan:
    """`study` holds the caller's keywords for `tune`, and `earlier` what a resume finds."""

    def __init__(
        self,
        runner: Runner,
        choices: Choices,
        clock: Clock,
        study: Keywords,
        earlier: Result | None,
    ) -> None:
        self._runner, self._clock, self._study, self._earlier = runner, clock, study, earlier
        # There is no trial_timeout: a refit is longer than the trial that it repeats.
        workers = Workers(study.get("n_workers"), None, study.get("client"), study.get("resources"))
        workers.check()
        self._workers = workers
        speed = measured_speed(runner, workers) if clock.limit else nominal_speed(runner.device)
        costs = CostModel(runner, speed)
        kept = earlier.limits if earlier else {}
        limits = kept if study.get("limits") is None else read_limits(study["limits"])
        self.budget = budget = Budget(runner, costs, clock, study, limits)
        self._rows, families = list[portfolio.Row](), []
        if runner.recipe.has_portfolio:
            if runner.data.depth:
                recipes = portfolio.recipes_for_stacks(runner.data, runner.backbones)
            else:
                self._rows = portfolio.rows_for(runner.data.size, runner.backbones)
                recipes = portfolio.ranked_recipes(self._rows)
            own = runner.target.head_recipe
            recipes = [recipe | own if recipe["kind"] == "head" else recipe for recipe in recipes]
            budget.open_with(recipes, earlier)
            tried = [trial.params for trial in earlier.trials] if earlier else []
            families = [*dict.fromkeys(map(runner.family, [*recipes, *tried, *budget.opening]))]
        self.selector = Selector(runner, choices, costs, families, budget.most_testing_seconds)

    @property
    def where(self) -> str:
        """This line says where the trials train."""
        if self._workers.client is not None:
            return "Training on the cluster's workers"
        device = self._runner.device
        precision = str(device.half or "float32").removeprefix("torch.")
        return f"Training on {device.description}, in {precision}"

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

    def remove_surplus(self, result: Result) -> None:
        """Remove the networks that no model will use, unless the caller said which to keep."""
        if "keep_best" not in self._study:
            untuned = self.selector.untuned_candidate(result)
            spared = filter(None, [*result.pareto_trials, untuned.trial if untuned else None])
            Shelf(self._runner, result).remove_surplus({trial.number for trial in spared})

    def remove_unused_weights(self, result: Result, used: Collection[Path]) -> None:
        """Keep only the weights of a small model and of the best trials, unless told otherwise."""
        if "keep_best" not in self._study and self.selector.wants_a_small_model:
            best = map(result.directory_of, result.pareto_trials)
            Shelf(self._runner, result).remove_weights({*used, *best})

    def observe(self, result: Result) -> None:
        """Bring the budget up to date with the trials, and with what their model will need."""
        self.budget.learn(result)
        if self._clock.limit is not None:
            wanted = self.selector.wanted_trainings(result)
            self.budget.keep_back(self.selector.testing_seconds(result), wanted)

    def train_the_rest(self, result: Result) -> None:
        """Run the trainings that the models still lack, as far as the time allows."""
        selector, offered = self.selector, set[Path]()
        while wanted := [j for j in selector.wanted_trainings(result) if j.folder not in offered]:
            offered |= {job.folder for job in wanted}
            jobs, deadline = self.budget.affordable(selector.testing_seconds(result), wanted)
            allowance = Allowance(self.budget.allowance.longest, deadline)
            runner = replace(self._runner, allowance=allowance)
            for count, job in enumerate(retrain(runner, result, self._workers, jobs), 1):
                self._clock.stage(f"retraining {count} of {len(jobs)}: {_PURPOSES[job.purpose]}")
