"""The plan of an "auto" job: which trials fit the time, and what is kept back for the rest."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ctbade_tune.classifier.auto import portfolio
from ctbade_tune.classifier.auto.candidates import candidates_of, remove_surplus_networks
from ctbade_tune.classifier.auto.effort import CostModel, Speed
from ctbade_tune.classifier.auto.final import FinalModel
from ctbade_tune.classifier.auto.opening import Opening
from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.plan import Choices, Selection, report_seconds
from ctbade_tune.core.limits import Limits
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import Space, configuration_key
from ctbade_tune.results.result import Result
from ctbade_tune.search.registry import resolve
from ctbade_tune.study.executors.choose import Workers
from ctbade_tune.study.options.earlier.sources import listed_sources
from ctbade_tune.vision.models.blend import HEAD, SCRATCH, feature_set
from ctbade_tune.vision.models.cost import PARAMETERS
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.training.auto.runner import FoldRunner
from ctbade_tune.vision.training.auto.space import family
from ctbade_tune.vision.training.pace import STEPS_DONE, Allowance

# Seconds, at a nominal speed, by which such a job sizes its opening and each later trial.
_WITHOUT_A_LIMIT, _LONGEST_WITHOUT_A_LIMIT = 900.0, 90.0
# Shares of the job's time.
_LONGEST_TRIAL, _FOR_FOLDS, _FOR_TESTING = 0.35, 0.15, 0.25
_HEADS_ON_ONE_SET = 6  # of features; they cost next to nothing, and would never end
_SLACK = 1.25  # a training that takes longer than so many times its estimate is hurried
_PROBES = 400


class Planner:
    """`earlier` is the study as a resume finds it."""

    has_own_opening = True

    def __init__(
        self,
        runner: FoldRunner,
        choices: Choices,
        workers: Workers,
        clock: Clock,
        study: Mapping[str, Any],
        limits: Limits,
        earlier: Result | None,
    ) -> None:
        self._runner, self._clock, self._workers = runner, clock, workers
        self._space = Space(study["space"], study.get("feasible"))
        self._most_parameters = limits.get(PARAMETERS, (None, None))[1] or math.inf
        self._whole = clock.limit or _WITHOUT_A_LIMIT
        self._closing = report_seconds(runner.splits)
        device, slots = Device.choose(runner.device, runner.mixed_precision), workers.n_workers or 1
        speed = Speed.measured(device, slots) if clock.limit else Speed.nominal(device)
        self._effort = effort = CostModel(runner, speed)

        self._rows = [row for row in portfolio.read_rows(runner.data.size) if self._has(row.params)]
        recipes = portfolio.ranked_recipes(self._rows)
        self._opening = Opening(runner, self._space, effort, self._is_allowed)
        seconds = min(self._whole, clock.left) - self._closing
        self._first = self._opening.trials(recipes, seconds * (slots if clock.limit else 1) ** 0.5)
        if not self._first and self._most_parameters < math.inf and not self._space.feasible:
            raise ValueError(
                f"no network of this space has as few as {self._most_parameters:g} parameters; "
                "raise that limit (--max-parameters), or lift it with inf"
            )
        families = [family(runner.completed(each)) for each in [*recipes, *self._first]]
        testing = _FOR_TESTING * self._whole if clock.limit else math.inf
        self._final = FinalModel(runner, choices, effort, families, testing)

        scorings = (effort.testing(runner.completed(each)) for each in self._first)
        self._after_the_deadline = self._closing + 2 * max(scorings, default=0)

        self._tried, self._stored, self._has_model = set[str](), set[str](), False
        self._heads, self._depths = Counter[object](), Counter[object]()
        self._learnt = {trial.number for trial in earlier.trials} if earlier else set()
        self._left = seconds
        if earlier and earlier.trials:
            done = {
                family(runner.completed(t.params)) for t in earlier.trials if t.value is not None
            }
            self._first = [
                each for each in self._first if family(runner.completed(each)) not in done
            ]
            self.observe(earlier)

    @property
    def allowance(self) -> Allowance:
        if self._clock.limit is None:
            return Allowance()
        first = list(map(self._runner.completed, self._first))
        deadline = self._clock.deadline(self._after_the_deadline)
        # So that one slow kind does not take the time of the next.
        planned = [(each, _SLACK * self._effort.trial(each) + 1) for each in first]
        return Allowance(_SLACK * _LONGEST_TRIAL * self._whole, deadline, planned)

    def keywords(self, study: dict[str, Any]) -> dict[str, Any]:
        sources = listed_sources(study.get("learn_from"))
        if self._rows and resolve(study.get("strategy", "screened")).learns_from_sources:
            # Named once: a resume that names no source keeps all that the study has stored.
            is_new = not self._learnt or sources is not None
            sources = [*(sources or []), portfolio.as_history(self._rows)] if is_new else None
        return {"keep_best": None, **study} | {
            "initial": [*study["initial"], *self._first],
            "learn_from": sources,
            "feasible": partial(self._allows, [*map(_key, study["initial"])]),
        }

    def has_time(self) -> bool:
        drawn = np.random.default_rng(0).random((_PROBES, len(self._space)))
        probes = [*self._first, *map(self._space.decode, drawn)]
        return any(_key(each) not in self._tried and self._allows([], each) for each in probes)

    def observe(self, result: Result) -> None:
        self._heads.clear()
        for trial in result.trials:
            full = self._runner.completed(trial.params)
            self._tried.add(_key(trial.params))
            self._stored.add(configuration_key(trial.params))
            self._heads[features := feature_set(full)] += 1
            if trial.number not in self._learnt and trial.state == "complete":
                if self._clock.limit:
                    # A hurried training is not a fast one.
                    done = (
                        {"steps": trial.metrics[STEPS_DONE]} if STEPS_DONE in trial.metrics else {}
                    )
                    self._effort.learn(full | done, self._has_features(full), trial.duration)
                self._depths[features] = max(self._depths[features], full.get("depths", 0))
            self._learnt.add(trial.number)
        candidates = candidates_of(self._runner, result)
        remove_surplus_networks(candidates, self._final.untuned(result))
        self._has_model = bool(candidates)
        self._left = self._clock.left - self._closing
        if candidates and self._clock.limit:
            testing, folds = self._final.seconds_needed(result)
            is_open = any(_key(each) not in self._tried for each in self._first)
            self._left -= testing + (0 if is_open else min(folds, _FOR_FOLDS * self._whole))
            self._left = min(self._left, self._clock.left - self._after_the_deadline)

    def early_model(self, result: Result) -> Classifier | None:
        return self._final.select(result).model if self._has_model else None

    def select(self, result: Result) -> Selection:
        self._final.train_further_folds(
            result, self._workers, self._clock, self._closing, _FOR_FOLDS * self._whole
        )
        self._clock.stage("Blending the best trials")
        return self._final.select(result)

    def _allows(self, given: list[str], params: Params) -> bool:
        if not self._is_allowed(params):
            return False
        key, full = _key(params), self._runner.completed(params)
        is_first = any(key == _key(each) for each in self._first)
        if configuration_key(params) in self._stored:  # never run again, but it may be the best
            return True
        if key in self._tried:  # but for the last digits
            return self._clock.limit is None
        if key in given or (is_first and not self._has_model):
            return True
        features, effort = feature_set(full), self._effort
        if full["kind"] == HEAD:
            has_features = self._has_features(full)
            if self._heads[features] >= _HEADS_ON_ONE_SET and self._clock.limit:
                return False
            seconds = effort.trial(full, has_features) + effort.testing(full) * (not has_features)
        else:
            if not is_first and full["steps"] < self._opening.enough_steps(params) / 2:
                return False
            seconds = effort.trial(full) + self._runner.scored_folds * effort.testing(full)
        longest = _LONGEST_TRIAL * self._whole if self._clock.limit else _LONGEST_WITHOUT_A_LIMIT
        return seconds <= min(self._left, math.inf if is_first else longest)

    def _has_features(self, params: Params) -> bool:
        return bool(self._depths[feature_set(params)] >= params.get("depths", math.inf))

    def _is_allowed(self, params: Params) -> bool:
        parameters = self._effort.parameters(self._runner.completed(params))
        return parameters <= self._most_parameters and self._space.allows(params)

    def _has(self, params: Params) -> bool:
        return params["kind"] == SCRATCH or params["backbone"] in self._runner.recipe.backbones


def _key(params: Any) -> str:
    """The same after a way through the unit cube."""
    items = getattr(params, "params", params).items()
    return configuration_key({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in items})
