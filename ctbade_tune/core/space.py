"""A search space maps vectors in the unit cube to configurations, and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Set
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctbade_tune.core.parameters import (
    Choice,
    Float,
    Floats,
    Int,
    Mask,
    Parameter,
    Params,
    is_number,
    is_sequence,
    plain,
)

Feasible = Callable[[Params], object]

_KINDS: dict[str, type[Parameter]] = {"Float": Float, "Int": Int, "Choice": Choice}


class Space:
    """A space holds checked parameters, one coordinate each, and an optional `feasible` rule.

    >>> space = Space({"depth": Int(2, 5), "act": Choice(["relu", "gelu"])})
    >>> space.decode([0.99, 0.1])
    {'depth': 5, 'act': 'relu'}
    """

    def __init__(
        self, parameters: Mapping[str, Parameter], feasible: Feasible | None = None
    ) -> None:
        _check_parameters(parameters)
        self.parameters, self.feasible = dict(parameters), feasible
        self.names = list(parameters)
        self._listed = list(parameters.values())
        self._conditions = [self._read_conditions(name) for name in self.names]
        self._parents_first = self._sort_parents_first()
        self._check_reachable()
        self.levels = np.array([parameter.levels for parameter in self._listed])
        # This is an upper bound on the number of configurations.
        self.size = math.prod(float(levels) or math.inf for levels in self.levels)
        self.unordered: Mask = np.array(
            [isinstance(parameter, Choice) and not parameter.ordered for parameter in self._listed]
        )
        self.conditional = any(self._conditions)
        logarithmic = np.array(
            [isinstance(parameter, Int) and parameter.log for parameter in self._listed]
        )
        self._even_cells = np.flatnonzero((self.levels > 0) & ~logarithmic)
        self._uneven_cells = np.flatnonzero(logarithmic)

    def __len__(self) -> int:
        return len(self.names)

    def snap(self, vectors: Floats) -> Floats:
        """Return the rows clipped to the cube, with discrete coordinates at cell centres."""
        snapped = np.minimum(np.maximum(vectors, 0.0), 1.0)
        levels = self.levels[self._even_cells]
        cells = np.minimum(np.floor(snapped[:, self._even_cells] * levels), levels - 1)
        snapped[:, self._even_cells] = (cells + 0.5) / levels
        for column in self._uneven_cells:
            parameter = self._listed[column]
            snapped[:, column] = parameter.centre_of(parameter.level_at(snapped[:, column]))
        return snapped

    def active(self, vectors: Floats) -> Mask:
        """Return a mask of the coordinates in each row whose `when=` conditions are met."""
        active = np.ones(vectors.shape, dtype=bool)
        for column in self._parents_first:
            for parent, allowed in self._conditions[column].items():
                levels = self._listed[parent].level_at(vectors[:, parent])
                active[:, column] &= active[:, parent] & (levels[:, None] == allowed).any(axis=1)
        return active

    def canonical(self, snapped: Floats) -> Floats:
        """Return the rows with inactive coordinates set to 0.5.

        Equal configurations then have equal rows.
        """
        return np.where(self.active(snapped), snapped, 0.5) if self.conditional else snapped

    def decode(self, vector: ArrayLike) -> Params:
        """Return the configuration for any real vector, clipping coordinates to [0, 1]."""
        unit = np.asarray(vector, dtype=float)
        if unit.shape != (len(self),):
            raise ValueError(f"expected a vector of {len(self)} numbers, got shape {unit.shape}")
        unit = np.where(np.isnan(unit), 0.5, unit).clip(0.0, 1.0)
        columns = zip(self.parameters.items(), unit, self.active(unit[None])[0], strict=True)
        return {
            name: parameter.decode(float(position))
            for (name, parameter), position, active in columns
            if active
        }

    def allows(self, params: Params) -> bool:
        """Return whether `feasible=` allows the configuration.

        Raise ValueError if the rule itself raises, or returns several answers.
        """
        try:
            answer = self.feasible is None or self.feasible(dict(params))
            several = isinstance(answer, tuple | Iterator) or _lists_flags(answer)
            allowed = several or bool(answer)
        except Exception as error:
            hint = ", and inactive parameters are absent" if self.conditional else ""
            raise ValueError(
                f"feasible= raised {error!r} for {params}; it must answer for every configuration"
                + hint
            ) from error
        if several:  # a collection of answers would always count as true
            raise ValueError(
                f"feasible= returned {answer!r:.200}; it must return True or False. Join several "
                "conditions by `and`"
            )
        return allowed

    def allows_vector(self, vector: Floats) -> bool:
        return self.feasible is None or self.allows(self.decode(vector))

    def encode(self, params: Mapping[str, Any], fill: Floats | None = None) -> Floats:
        """Return the vector for `params`, with any missing coordinates taken from `fill`."""
        vector = np.full(len(self), 0.5) if fill is None else fill.copy()
        for name, value in params.items():
            if name not in self.parameters:
                raise ValueError(f"{name!r} is not in the space, which has {self.names}")
            try:
                vector[self.names.index(name)] = self.parameters[name].encode(value)
            except ValueError as error:
                raise ValueError(f"parameter {name!r}: {error}") from None
        return vector

    def holds(self, params: Mapping[str, Any]) -> bool:
        """Return whether these parameters are a whole configuration of this space."""
        try:
            return self.decode(self.encode(params)).keys() == params.keys()
        except ValueError:
            return False

    def nearest(self, params: Mapping[str, Any]) -> Floats:
        """Return a vector for any configuration, also one from before a change of space."""
        return np.array(
            [
                place_of(own, params[name]) if name in params else 0.5
                for name, own in self.parameters.items()
            ]
        )

    def sweep(self, fill: Floats) -> Iterator[Floats]:
        """Yield one vector for each discrete configuration, with `fill` in the other places."""
        vector = fill.copy()

        def assign(depth: int) -> Iterator[Floats]:
            if depth == len(self):
                yield vector.copy()
                return
            column = self._parents_first[depth]
            if not self.levels[column] or not self.active(vector[None])[0, column]:
                yield from assign(depth + 1)
                return
            for level in range(self.levels[column]):
                vector[column] = self._listed[column].centre_of(np.asarray(float(level)))
                yield from assign(depth + 1)

        return assign(0)

    def describe(self) -> dict[str, dict[str, Any]]:
        """Return the space as JSON data, which `from_description` reads."""
        described = {}
        for (name, parameter), conditions in zip(
            self.parameters.items(), self._conditions, strict=True
        ):
            described[name] = {"kind": type(parameter).__name__, **parameter.describe()}
            if conditions:
                described[name]["when"] = {
                    self.names[parent]: [
                        self._listed[parent].decode(float(unit))
                        for unit in self._listed[parent].centre_of(levels)
                    ]
                    for parent, levels in sorted(conditions.items())
                }
        return described

    @classmethod
    def from_description(cls, described: Mapping[str, Mapping[str, Any]]) -> Space:
        return cls(
            {
                name: _KINDS[fields["kind"]](**{k: v for k, v in fields.items() if k != "kind"})
                for name, fields in described.items()
            }
        )

    def _read_conditions(self, name: str) -> dict[int, Floats]:
        """Return a parameter's `when=` as a dict from each parent's column to allowed levels."""
        when = self.parameters[name].when
        if when is None:
            return {}
        if not isinstance(when, Mapping):
            raise ValueError(f"parameter {name!r}: write when={{parent: [values]}}, not {when!r}")
        conditions = {}
        for parent_name, values in when.items():
            about = f"parameter {name!r} depends on {parent_name!r}"
            parent = self.parameters.get(parent_name)
            if parent is None:
                raise ValueError(f"{about}, which is not in the space; it has {self.names}")
            if not parent.levels:
                raise ValueError(f"{about}, which is continuous; depend on a Choice or an Int")
            listed = values if is_sequence(values) or isinstance(values, Set) else [values]
            if not listed:
                raise ValueError(f"{about} but lists no value of it; give at least one")
            try:
                units = np.array([parent.encode(plain(value)) for value in listed])
            except ValueError as error:
                raise ValueError(f"{about}, but {error}") from None
            conditions[self.names.index(parent_name)] = np.unique(parent.level_at(units))
        return conditions

    def _sort_parents_first(self) -> list[int]:
        try:
            return list(TopologicalSorter(dict(enumerate(self._conditions))).static_order())
        except CycleError as error:
            circle = " -> ".join(repr(self.names[column]) for column in error.args[1])
            raise ValueError(f"the when= conditions form a circle, {circle}; remove one") from None

    def _check_reachable(self) -> None:
        """Raise ValueError if a parameter's conditions contradict those of its ancestors."""
        needs: dict[int, dict[int, set[float]]] = {}
        for column in self._parents_first:
            needs[column] = {parent: set(ok) for parent, ok in self._conditions[column].items()}
            for parent in self._conditions[column]:
                for ancestor, allowed in needs[parent].items():
                    needs[column][ancestor] = needs[column].get(ancestor, allowed) & allowed
                    if not needs[column][ancestor]:
                        raise ValueError(
                            f"parameter {self.names[column]!r} can never be active: its conditions "
                            f"need different values of {self.names[ancestor]!r}; loosen one"
                        )


def place_of(parameter: Parameter, value: Any) -> float:
    """Return the value's coordinate, or the nearest one if the parameter does not take it."""
    try:
        return parameter.encode(value)
    except ValueError:
        if isinstance(parameter, Choice) or not is_number(value) or parameter.levels == 1:
            return 0.5
    scale = np.log if parameter.log else float
    low, high = parameter.low, parameter.high
    return float((scale(min(max(value, low), high)) - scale(low)) / (scale(high) - scale(low)))


def _lists_flags(answer: object) -> bool:
    return isinstance(answer, list) and any(isinstance(item, bool | np.bool_) for item in answer)


def configuration_key(params: Mapping[str, Any]) -> str:
    """Return a key that is equal exactly when two configurations are.

    True, 1 and 1.0 give different keys.
    """
    return repr(sorted(params.items()))


def _check_parameters(parameters: Mapping[str, Parameter]) -> None:
    if not isinstance(parameters, Mapping):
        raise TypeError(f"the space must be a dict of name to parameter, got {parameters!r}")
    if not parameters:
        raise ValueError("the space is empty; add a parameter, such as {'lr': Float(0.01, 1)}")
    for name, parameter in parameters.items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"parameter names must be non-empty text, got {name!r}")
        if not isinstance(parameter, Float | Int | Choice):
            raise TypeError(
                f"parameter {name!r} is {parameter!r}; use Float(low, high), Int(low, high) or "
                "Choice([...]), which may hold a single value"
            )
        if flaw := parameter.flaw():
            raise ValueError(f"parameter {name!r}: {flaw}")
