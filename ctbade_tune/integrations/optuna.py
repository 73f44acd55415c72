"""`CTbADESampler` makes the default search available as an Optuna sampler."""

from __future__ import annotations

import math
import secrets
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.core.checks import check_function, check_whole, missing_extra
from ctbade_tune.search.base import Hints, Outcome, Proposal, derive_rng
from ctbade_tune.search.screened.strategy import Screened
from ctbade_tune.search.surrogate.curves import outcome_of
from ctbade_tune.threads import one_blas_thread

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler
    from optuna.samplers._base import _process_constraints_after_trial
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState

    from ctbade_tune.integrations.optuna_space import OptunaSpace, value_at
except ImportError as error:
    raise missing_extra("optuna", "CTbADESampler") from error

__all__ = ["CTbADESampler"]

_ATTRIBUTE = "ctbade:proposal"
_MOST_PENDING = 64  # a killed process leaves its trial RUNNING for ever


class CTbADESampler(BaseSampler):
    """This sampler runs screened CTbADE, for one or more objectives and optional constraints.

    Its whole state is in the study's storage, so a reloaded study continues where it left off.
    Constraints come from `trial.set_constraint`, or from `constraints_func` as for Optuna's own
    samplers; a constraint is met at 0 or less.

    Examples:
        >>> import optuna
        >>> study = optuna.create_study(sampler=CTbADESampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=20)
        >>> round(study.best_params["x"])
        2
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        check_whole("seed", seed, 0)
        check_function("constraints_func", constraints_func, "trial")
        self._constraints_func = constraints_func
        self._seed = secrets.randbelow(2**31) if seed is None else seed
        self._lock = threading.Lock()
        self._replay: _Replay | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), {"_seed": self._seed, "_constraints_func": self._constraints_func}

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        latest = {
            name: distribution
            for past in _trials(study)
            for name, distribution in past.distributions.items()
        }
        return {
            name: distribution for name, distribution in latest.items() if not distribution.single()
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock, one_blas_thread():
            trials = [other for other in _trials(study) if other.number != trial.number]
            complete = [other for other in trials if other.state == TrialState.COMPLETE]
            space = OptunaSpace(search_space, complete)
            shape = _StudyShape.of(study, [other for other in trials if other.state.is_finished()])
            key = study._storage, study._study_id, space.space.describe(), shape
            if self._replay is None or self._replay.key != key:
                self._replay = _Replay(key, space, self._seed, shape)
            proposal = self._replay.ask(trials, trial.number)
            stored = {"vector": proposal.vector.tolist(), "notes": dict(proposal.notes)}
            study._storage.set_trial_system_attr(trial._trial_id, _ATTRIBUTE, stored)
        return space.decode(proposal.vector)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Return a random value for a parameter that appears for the first time.

        The draw depends on the trial's number, so it is reproducible even with threads.
        """
        rng = derive_rng(self._seed, f"parameter {param_name}", trial.number)
        return value_at(param_distribution, rng.random())

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)


def _trials(study: Study) -> list[FrozenTrial]:
    """Return all trials from the storage, as under Hyperband the study shows only one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def _steps(trial: FrozenTrial) -> int:
    """Return how many steps the trial has trained for, whether it counts them from 0 or from 1."""
    steps = trial.intermediate_values
    return max(steps) + (0 in steps) if steps else 0


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):
        return trial.constraints
    listed = trial.system_attrs.get("constraints") or ()  # before Optuna 5
    return {str(index): value for index, value in enumerate(listed)}


class _StudyShape(NamedTuple):
    """This holds a study's directions, and the constraints and steps of its finished trials."""

    signs: list[int]
    constraints: list[str]
    steps: int | None  # the length of the longest training

    @classmethod
    def of(cls, study: Study, finished: list[FrozenTrial]) -> _StudyShape:
        return cls(
            [-1 if direction == StudyDirection.MAXIMIZE else 1 for direction in study.directions],
            sorted({name for trial in finished for name in _constraints(trial)}),
            max(map(_steps, finished), default=0) or None,
        )


class _Replay:
    """This replays the finished trials into a search. It is rebuilt when its `key` changes."""

    def __init__(self, key: object, space: OptunaSpace, seed: int, shape: _StudyShape) -> None:
        self.key, self._space, self._seed, self._shape = key, space, seed, shape
        limits = ((None, 0.0),) * len(shape.constraints)
        hints = Hints(max_epochs=shape.steps, costs=len(shape.signs) - 1, limits=limits)
        self._search = Screened().start(space.space, seed, hints)
        self._told: set[int] = set()

    def ask(self, trials: list[FrozenTrial], number: int) -> Proposal:
        """Tell the search the newly finished trials, and return the proposal for trial `number`."""
        pending = []
        for trial in trials:
            if trial.number in self._told or trial.state == TrialState.WAITING:
                continue
            proposal = self._proposal_of(trial)
            if trial.state.is_finished():
                self._told.add(trial.number)
                if proposal:
                    self._search.tell(self._outcome_of(proposal, trial))
            elif proposal:
                pending.append(proposal)
        return self._search.ask(
            derive_rng(self._seed, "proposal", number), pending[-_MOST_PENDING:]
        )

    def _proposal_of(self, trial: FrozenTrial) -> Proposal | None:
        """Return a proposal with the trial's actual values, as Optuna may have replaced ours.

        The result is None if the trial has no parameters yet, or has one outside the current space.
        """
        stored, size = trial.system_attrs.get(_ATTRIBUTE), len(self._space.space)
        if not stored and not trial.params:
            return None
        if stored and len(stored["vector"]) == size:
            fill, notes = np.array(stored["vector"]), stored["notes"]
        else:
            fill, notes = derive_rng(self._seed, "fill", trial.number).random(size), {}
        vector = self._space.encode(trial.params, fill)
        return None if vector is None else Proposal(vector, notes)

    def _outcome_of(self, proposal: Proposal, trial: FrozenTrial) -> Outcome:
        steps, pruned = trial.intermediate_values, trial.state == TrialState.PRUNED
        finite = sorted((step, value) for step, value in steps.items() if math.isfinite(value))
        signs, constraints = self._shape.signs, _constraints(trial)
        curve = [(step + (0 in steps), signs[0] * value) for step, value in finite]
        loss, *costs = [math.inf] + [math.nan] * (len(signs) - 1)
        if pruned and steps:
            loss = min([reported for _, reported in curve], default=math.inf)
        elif trial.values and all(map(math.isfinite, trial.values)):
            loss, *costs = (sign * value for sign, value in zip(signs, trial.values, strict=True))
        outcome = outcome_of(proposal, loss, curve, pruned, self._shape.steps)
        excess = sum(max(value, 0.0) for value in constraints.values())
        return replace(
            outcome,
            share=0.0 if pruned and excess and not steps else outcome.share,
            costs=tuple(costs),
            limited=tuple(constraints.get(name, math.nan) for name in self._shape.constraints),
            excess=excess,
        )
