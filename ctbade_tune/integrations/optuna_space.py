"""Our space, worked out from the trials of a define-by-run Optuna study."""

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
    """Each parameter under its latest distribution. Choices are kept as their indexes."""

    def __init__(
        self, distributions: Mapping[str, BaseDistribution], shapes: Sequence[FrozenTrial]
    ) -> None:
        """`shapes` are trials that asked for all of their parameters; conditions come from them."""
        self.distributions = dict(distributions)
        parameters = {name: _parameter(each) for name, each in distributions.items()}
        self.space = Space(parameters)
        for name in parameters:
            if when := self._condition(name, shapes):
                candidate = parameters | {name: replace(parameters[name], when=when)}
                try:
                    self.space, parameters = Space(candidate), candidate
                except ValueError:  # a coincidence among few trials, not a condition
                    continue

    def _condition(self, name: str, shapes: Sequence[FrozenTrial]) -> dict[str, list[Any]] | None:
        """An earlier discrete parameter whose value tells whether `name` is asked for."""
        having = [trial for trial in shapes if name in trial.params]
        if not 0 < len(having) < len(shapes):
            return None
        for parent in reversed(self.space.names[: self.space.names.index(name)]):
            kind = self.space.parameters[parent]
            if 0 < kind.levels <= _MOST_PARENT_LEVELS and all(parent in t.params for t in having):
                on = {self._ours(parent, trial.params[parent]) for trial in having}
                others = [t for t in shapes if name not in t.params and parent in t.params]
                off = {self._ours(parent, trial.params[parent]) for trial in others}
                if off and not on & off:
                    return {parent: sorted(on)}
        return None

    def _ours(self, name: str, value: Any) -> Any:
        distribution = self.distributions[name]
        if isinstance(distribution, CategoricalDistribution):
            return int(distribution.to_internal_repr(value))
        return value

    def encode(self, params: Mapping[str, Any], fill: Floats) -> Floats | None:
        """None if a value lies outside today's range."""
        known = {n: self._ours(n, value) for n, value in params.items() if n in self.distributions}
        try:
            return self.space.encode(known, fill)
        except ValueError:
            return None

    def decode(self, vector: Floats) -> dict[str, Any]:
        """All parameters, active or not: the objective decides which it asks for."""
        return {
            name: value_at(distribution, float(unit))
            for (name, distribution), unit in zip(self.distributions.items(), vector, strict=True)
        }


def value_at(distribution: BaseDistribution, unit: float) -> Any:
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
