"""This module infers a search space from the trials of a define-by-run Optuna study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from ctbade_tune.core.parameters import Choice, Float, Floats, Int, Parameter
from ctbade_tune.core.space import Space

_MOST_PARENT_LEVELS = 32


class OptunaSpace:
    """This space has each parameter under its latest distribution, with choices as indexes."""

    def __init__(
        self, distributions: Mapping[str, BaseDistribution], complete: Sequence[FrozenTrial]
    ) -> None:
        """Infer conditions from `complete`, the trials that asked for all their parameters."""
        self.distributions = dict(distributions)
        parameters = {
            name: _parameter(distribution) for name, distribution in distributions.items()
        }
        self.space = Space(parameters)
        for name in parameters:
            if when := self._condition(name, complete):
                candidate = parameters | {name: replace(parameters[name], when=when)}
                try:
                    self.space, parameters = Space(candidate), candidate
                except ValueError:  # a coincidence among few trials, not a condition
                    continue

    def _condition(self, name: str, complete: Sequence[FrozenTrial]) -> dict[str, list[Any]] | None:
        """Return the `when` condition under which `name` is asked for, or None if none is found.

        The condition is on an earlier discrete parameter, whose value tells the two cases apart.
        """
        having = [trial for trial in complete if name in trial.params]
        if not 0 < len(having) < len(complete):
            return None
        for parent in reversed(self.space.names[: self.space.names.index(name)]):
            kind = self.space.parameters[parent]
            if 0 < kind.levels <= _MOST_PARENT_LEVELS and all(parent in t.params for t in having):
                on = {self._internal_value(parent, trial.params[parent]) for trial in having}
                others = [t for t in complete if name not in t.params and parent in t.params]
                off = {self._internal_value(parent, trial.params[parent]) for trial in others}
                if off and not on & off:
                    return {parent: sorted(on)}
        return None

    def _internal_value(self, name: str, value: Any) -> Any:
        distribution = self.distributions[name]
        if isinstance(distribution, CategoricalDistribution):
            return int(distribution.to_internal_repr(value))
        return value

    def encode(self, params: Mapping[str, Any], fill: Floats) -> Floats | None:
        """Return the vector for `params`, or None if a value lies outside its current range.

        Missing parameters take their coordinates from `fill`.
        """
        known = {
            n: self._internal_value(n, value)
            for n, value in params.items()
            if n in self.distributions
        }
        try:
            return self.space.encode(known, fill)
        except ValueError:
            return None

    def decode(self, vector: Floats) -> dict[str, Any]:
        """Return all parameters, active or not, since the objective decides which it asks for."""
        return {
            name: value_at(distribution, float(unit))
            for (name, distribution), unit in zip(self.distributions.items(), vector, strict=True)
        }


def value_at(distribution: BaseDistribution, unit: float) -> Any:
    """Return the distribution's value at a coordinate between 0 and 1."""
    value = _parameter(distribution).decode(unit)
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(value)]
    return value


def _parameter(distribution: BaseDistribution) -> Parameter:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if isinstance(distribution, IntDistribution):
        return Int(
            distribution.low, distribution.high, log=distribution.log, step=distribution.step
        )
    if isinstance(distribution, FloatDistribution):
        low, high = distribution.low, distribution.high
        return Float(low, high, log=distribution.log, step=distribution.step)
    raise TypeError(f"CTbADESampler cannot sample {distribution!r}; use suggest_float or its kin")
