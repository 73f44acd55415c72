"""The job's one budget decides which trainings may start, and how long they may take."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ctbade_tune.classifier.clock import Clock
from ctbade_tune.classifier.costs import CostModel
from ctbade_tune.classifier.opening import Opening
from ctbade_tune.classifier.retraining import FRESH_SEED, FURTHER_FOLD, Retraining
from ctbade_tune.core.limits import Limits
from ctbade_tune.core.parameters import Params
from ctbade_tune.core.space import Space, configuration_key
from ctbade_tune.results.result import Result
from ctbade_tune.vision.kinds.descent import steps_in
from ctbade_tune.vision.models.cost import PARAMETERS
from ctbade_tune.vision.runner import Runner
from ctbade_tune.vision.training.pace import Allowance

# Without a time limit, these seconds at a nominal speed size the opening and each later trial.
_WITHOUT_A_LIMIT, _LONGEST_WITHOUT_A_LIMIT = 900.0, 90.0
# These are shares of the job's time.
_LONGEST_TRIAL, _FOR_EXTRAS, _FOR_RETRAINING, _FOR_TESTING = 0.35, 0.2, 0.5, 0.25
_FEWEST_TRAININGS = 12  # Trainings of one length are hurried, to leave room for so many.
_TRIALS_ON_ONE_FEATURE_SET = 6  # They cost next to nothing, and would never end.
_SLACK = 1.25  # A training that takes longer than so many times its estimate is hurried.
_PROBES = 400
_ALWAYS_REACHABLE = 60  # So many steps stay open to the search, however short the epochs are.
# The report takes these seconds, and more for each test image and each fingerprint.
_REPORT_SECONDS, _SECONDS_A_TEST_IMAGE, _SECONDS_A_FINGERPRINT = 9.0, 0.002, 0.001

_log = logging.getLogger("ctbade_tune")


class Budget:
    """A budget turns the time limit and the limit on parameters into a rule for the search.

    Attributes:
        opening: the first trials, if the recipe has a portfolio.
        closing: the seconds that are kept back for the report.
        longest: the most seconds for one trial.
        most_testing_seconds: the most that the model may take to predict the test split.
    """

    def __init__(
        self,
        runner: Runner,
        costs: CostModel,
        clock: Clock,
        study: Mapping[str, Any],
        limits: Limits,
    ) -> None:
        self._runner, self._costs, self._clock = runner, costs, clock
        self._space = space = Space(study["space"], study.get("feasible"))
        self._most_parameters = limits.get(PARAMETERS, (None, None))[1] or math.inf
        self._whole, splits = clock.limit or _WITHOUT_A_LIMIT, runner.splits
        self.closing = _REPORT_SECONDS + _SECONDS_A_TEST_IMAGE * len(splits.test)
        self.closing += _SECONDS_A_FINGERPRINT * len(splits.development)
        # Our own ranges are wide, and rely on the rules below. The user's ranges hold as they are.
        self._space_is_ours = space.parameters == dict(runner.recipe.space)
        ours = runner.recipe.space.get("steps")
        self._steps_are_ours = ours is not None and space.parameters.get("steps") == ours
        given = [*study["initial"], *filter(None, [study.get("prior")])]  # They may be partial.
        self._given = [_rounded(getattr(entry, "params", entry)) for entry in given]
        vectors = np.random.default_rng(0).random((_PROBES, len(space)))
        drawn = list(map(space.decode, vectors))
        self._probes = list(filter(self._is_permitted, drawn)) or drawn
        smallest = (space.decode(np.where(space.unordered, row, 0.0)) for row in vectors)
        if not (self._given or any(map(self._is_small_enough, chain(drawn, smallest)))):
            raise ValueError(
                f"no network of this space has as few as {self._most_parameters:g} parameters; "
                "raise that limit (--max-parameters), or lift it with inf"
            )
        self._slots: int = study.get("n_workers") or 1
        self._for_extras = math.inf if clock.limit else _FOR_EXTRAS * self._whole
        self._one_at_a_time = self._slots == 1 and study.get("client") is None
        self.opening: list[Params] = []
        self._alike: dict[str, str] = {}  # Of the opening trials with one value here, one runs.
        self.longest = self._longest_trial()
        self.most_testing_seconds = _FOR_TESTING * (clock.limit or math.inf)
        self._left, self._has_model, self._has_time = math.inf, False, True
        self._is_searching, self._tried = False, dict[str, Params]()
        self._learnt, self._trials_on = set[int](), Counter[object]()

    def open_with(self, recipes: list[Params], earlier: Result | None) -> None:
        """Choose the opening trials, but none of a family that a resumed study already has."""
        runner, clock = self._runner, self._clock
        seconds = min(self._whole, clock.left) - self.closing
        opening = Opening(runner, self._space, self._costs, self._is_permitted)
        trials = opening.trials(recipes, seconds * self._slots**0.5 if clock.limit else seconds)
        scored = [trial for trial in (earlier.trials if earlier else []) if trial.value is not None]
        done = {runner.family(trial.params) for trial in scored}
        for params in (params for params in trials if runner.family(params) not in done):
            # The estimates change with each trial. With workers, the opening begins all at once.
            stand_ins = opening.shortened(params) if clock.limit and self._one_at_a_time else []
            self.opening += [params, *stand_ins]
            self._alike |= dict.fromkeys(map(_key, [params, *stand_ins]), _key(params))

    @property
    def allowance(self) -> Allowance:
        """This is each trial's time. An opening trial has its own, so none starves the next."""
        if self._clock.limit is None:
            return Allowance()
        first = list(map(self._runner.completed, self.opening))
        planned = [(params, _SLACK * self._costs.trial(params) + 1) for params in first]
        longest = self.longest if self._runner.equal_lengths else _SLACK * self.longest
        return Allowance(longest, self._clock.deadline(self._after_the_deadline), planned)

    def explain(self) -> None:
        """Say where the trials will not be what the space alone suggests."""
        runner, parameter = self._runner, self._space.parameters.get("steps")
        if self._clock.limit is None and self._steps_are_ours:
            self._clock.say(
                f"With no time limit, trials are kept to about {self.longest:g} s, or to few "
                "steps. For longer ones give a time limit, or your own range of steps."
            )
        if parameter is None or self._steps_are_ours:
            return
        most = steps_in(runner, runner.defaults, runner.max_epochs)
        if (highest := max(parameter.decode(unit / 100) for unit in range(101))) > most:
            _log.warning(
                "the space has up to %d steps, but a training ends after max_epochs=%d, which is "
                "about %d steps; raise max_epochs (--epochs), or narrow that range",
                *(highest, runner.max_epochs, most),
            )

    def learn(self, result: Result) -> None:
        """Take note of the finished trials. Those of earlier calls left no cache to count on."""
        self._trials_on.clear()
        for trial in result.trials:
            full = self._runner.completed(trial.params)
            self._tried[_key(trial.params)] = trial.params
            self._trials_on[self._runner.kind_of(full).merge_key(full)] += 1
            is_new = self._is_searching and trial.number not in self._learnt
            if is_new and trial.state == "complete":
                self._costs.learn(trial, self._clock.limit is not None)
            self._learnt.add(trial.number)
            self._given = [given for given in self._given if not _holds(trial.params, given)]
        self._is_searching, self._has_model = True, bool(result.pareto_trials)

    def keep_back(self, testing: float, wanted: list[Retraining]) -> None:
        """Set aside the seconds that the model needs after the search, as the trials now stand."""
        retraining, extras = sum(self._added_seconds(j) for j in wanted if not j.is_extra), 0.0
        waiting = list(filter(self._is_waiting, self.opening))
        spare = self._clock.left - self.closing - testing - retraining
        for seconds in (self._added_seconds(job) for job in wanted if job.is_extra and not waiting):
            if extras + seconds <= min(_FOR_EXTRAS * self._whole, spare):
                extras += seconds
        kept = self.closing + testing + min(retraining, _FOR_RETRAINING * self._whole) + extras
        self._left = self._clock.left - max(kept, self._after_the_deadline)
        untried = [p for p in [*waiting, *self._probes] if _key(p) not in self._tried]
        self._has_time = any(map(self._fits_the_time, untried))

    def affordable(
        self, testing: float, wanted: list[Retraining]
    ) -> tuple[list[Retraining], float]:
        """Return the retrainings that fit, each with its seconds, and the deadline for them."""
        spare, jobs = self._clock.left - self.closing - testing, []
        for job in wanted:
            needed, most = self._added_seconds(job), self._for_extras if job.is_extra else spare
            if job.is_essential or needed <= min(spare, most):
                jobs.append(job._replace(seconds=self._training_seconds(job)))
                spare, testing = spare - needed, testing + needed - jobs[-1].seconds / self._slots
                self._for_extras -= needed if job.is_extra else 0.0
        return jobs, self._clock.deadline(self.closing + testing)

    def _training_seconds(self, job: Retraining) -> float:
        estimate = self._costs.trial if job.purpose == FRESH_SEED else self._costs.network
        return min(estimate(job.params), self.longest if self._clock.limit else math.inf)

    def _added_seconds(self, job: Retraining) -> float:
        """Return what a retraining adds to the job. A further fold is also one more to test."""
        testing = self._costs.testing(job.params) if job.purpose == FURTHER_FOLD else 0.0
        return self._training_seconds(job) / self._slots + testing

    def allows_another(self) -> bool:
        return self._has_time or not self._tried  # A job must give a model, however late.

    def allows(self, params: Params) -> bool:
        """Return whether the search may train this configuration. It is the study's `feasible`."""
        if not self._space.allows(params):
            return False
        # Opening the study must not depend on the time, and the caller's own trials always run.
        if not self._is_searching or any(_holds(params, given) for given in self._given):
            return True
        if (tried := self._tried.get(_key(params))) is not None:
            # A tried one is never run again, but may be the best. Its near copy would be run.
            return tried == params or self._clock.limit is None
        is_last_resort = not (self._has_time or self._tried)
        return self._is_small_enough(params) and (is_last_resort or self._fits_the_time(params))

    def _fits_the_time(self, params: Params) -> bool:
        runner, limit = self._runner, self._clock.limit
        if limit is None and not self._steps_are_ours:
            return True
        full, is_opening = runner.completed(params), _key(params) in self._alike
        if is_opening and not self._is_waiting(params):
            return False
        if is_opening and not self._has_model:
            return True
        seconds = self._seconds(full)
        if is_opening:
            return seconds <= self._left
        kind = runner.kind_of(full)
        enough, most = kind.useful_steps(runner, full)
        if self._steps_are_ours and "steps" in full:
            reachable = max(steps_in(runner, full, runner.max_epochs), _ALWAYS_REACHABLE)
            if not min(enough, most / 2) <= full["steps"] <= reachable:
                return False
        if limit is None:
            is_brief = full.get("steps", 0) <= max(enough, _ALWAYS_REACHABLE)
            return seconds <= self.longest or (is_brief and not self._space_is_ours)
        key = kind.merge_key(full)
        if self._space_is_ours and key and self._trials_on[key] >= _TRIALS_ON_ONE_FEATURE_SET:
            return False
        return seconds <= min(self._left, self.longest)

    def _is_waiting(self, opening: Params) -> bool:
        return all(self._alike.get(key) != self._alike[_key(opening)] for key in self._tried)

    def _seconds(self, full: Params) -> float:
        seconds = self._costs.trial_and_testing(full)
        return min(seconds, self.longest) if self._runner.equal_lengths else seconds

    def _longest_trial(self) -> float:
        if self._clock.limit is None:
            return _LONGEST_WITHOUT_A_LIMIT if self._steps_are_ours else math.inf
        if self._runner.equal_lengths:
            return (self._whole - self.closing) / _FEWEST_TRAININGS
        usual = _LONGEST_TRIAL * self._whole
        estimates = (self._costs.trial(self._runner.completed(params)) for params in self._probes)
        return usual if any(seconds <= usual for seconds in estimates) else self._whole

    @property
    def _after_the_deadline(self) -> float:
        testings = (self._costs.testing(self._runner.completed(params)) for params in self.opening)
        return self.closing + 2 * max(testings, default=0)

    def _is_permitted(self, params: Params) -> bool:
        return self._is_small_enough(params) and self._space.allows(params)

    def _is_small_enough(self, params: Params) -> bool:
        if self._most_parameters == math.inf:
            return True
        runner, full = self._runner, self._runner.completed(params)
        return runner.kind_of(full).size(runner, full).parameters <= self._most_parameters


def _rounded(params: Any) -> Params:
    """Round the floats, so that the parameters survive encoding and decoding."""
    items = params.items() if isinstance(params, Mapping) else [("", None)]
    return {name: float(f"{v:.6g}") if isinstance(v, float) else v for name, v in items}


def _holds(params: Params, given: Params) -> bool:
    return given.items() <= _rounded(params).items()


def _key(params: Params) -> str:
    return configuration_key(_rounded(params))
