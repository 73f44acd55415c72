"""`CTbADESampler`: the default search as an Optuna sampler."""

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
    """Screened CTbADE, for one objective or several, with or without constraints.

    All that it knows is in the study's storage, so a reloaded study goes on where it left off.
    Constraints come from `trial.set_constraint`, or from `constraints_func` as for Optuna's own
    samplers; they hold at 0 or less.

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
        latest = {name: each for t in _trials(study) for name, each in t.distributions.items()}
        return {name: each for name, each in latest.items() if not each.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock, one_blas_thread():
            trials = [each for each in _trials(study) if each.number != trial.number]
            complete = [each for each in trials if each.state == TrialState.COMPLETE]
            space = OptunaSpace(search_space, complete)
            shape = _Shape.of(study, [each for each in trials if each.state.is_finished()])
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
        """A parameter's first appearance. Draws follow from the trial's number, even in threads."""
        rng = derive_rng(self._seed, f"parameter {param_name}", trial.number)
        return value_at(param_distribution, rng.random())

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)


def _trials(study: Study) -> list[FrozenTrial]:
    """From the storage, since under Hyperband the study itself shows one bracket only."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def _steps(trial: FrozenTrial) -> int:
    steps = trial.intermediate_values
    return max(steps) + (0 in steps) if steps else 0


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):
        return trial.constraints
    listed = trial.system_attrs.get("constraints") or ()  # before Optuna 5
    return {str(index): value for index, value in enumerate(listed)}


class _Shape(NamedTuple):
    """What the finished trials have shown of the study, beside its space."""

    signs: list[int]
    constraints: list[str]
    steps: int | None  # of the longest training

    @classmethod
    def of(cls, study: Study, finished: list[FrozenTrial]) -> _Shape:
        return cls(
            [-1 if each == StudyDirection.MAXIMIZE else 1 for each in study.directions],
            sorted({name for trial in finished for name in _constraints(trial)}),
            max(map(_steps, finished), default=0) or None,
        )


class _Replay:
    """A search that has been told the finished trials. It is rebuilt when its `key` changes."""

    def __init__(self, key: object, space: OptunaSpace, seed: int, shape: _Shape) -> None:
        self.key, self._space, self._seed, self._shape = key, space, seed, shape
        limits = ((None, 0.0),) * len(shape.constraints)
        hints = Hints(max_epochs=shape.steps, costs=len(shape.signs) - 1, limits=limits)
        self._search = Screened().start(space.space, seed, hints)
        self._told: set[int] = set()

    def ask(self, trials: list[FrozenTrial], number: int) -> Proposal:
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
        """What the trial really got counts: Optuna may have replaced what was proposed."""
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
        finite = sorted((at, value) for at, value in steps.items() if math.isfinite(value))
        signs, constraints = self._shape.signs, _constraints(trial)
        curve = [(at + (0 in steps), signs[0] * value) for at, value in finite]
        loss, *costs = [math.inf] + [math.nan] * (len(signs) - 1)
        if pruned and steps:
            loss = min([each for _, each in curve], default=math.inf)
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
