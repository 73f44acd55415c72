"""A job opens with each family's best recipe in the portfolio that the time allows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctbade_tune.classifier.costs import CostModel
from ctbade_tune.core.parameters import Int, Parameter, Params
from ctbade_tune.core.space import Space
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.kinds.base import Kind
from ctbade_tune.vision.runner import Runner

_FOR_A_FOLLOW_UP = 0.015  # This is a share of the time.
_LEAST_OF_ENOUGH = 0.25  # With a smaller share of enough steps, nothing is learnt.
_SHORTER = 0.7, 0.5, 0.35, 0.25
_FOR_THE_OPENING = 0.75  # This is a share of the time too.
_ENOUGH_SLICES = 28  # Below this, skipping slices loses more than a lower resolution.
_COMPARED_AT = 112  # Families are ordered by their cost at this resolution.


@dataclass(frozen=True)
class Opening:
    """`allowed` says whether the caller's rule and limits let a configuration be trained."""

    runner: Runner
    space: Space
    costs: CostModel
    allowed: Callable[[Params], bool]

    def trials(self, recipes: list[Params], seconds: float) -> list[Params]:
        """Return the trials. If none fits the time, the briefest runs: a job must give a model."""
        chosen, follow_ups, fallbacks = list[Params](), list[Params](), list[Params]()
        kinds = [KINDS[name] for name in self.runner.recipe.kinds]
        named = {recipe["kind"] for recipe in recipes}
        kinds = [kind for kind in kinds if kind.name in named or not kind.needs_volumes] or kinds
        spare, a_share = 0.0, _FOR_THE_OPENING * seconds / sum(kind.time_share for kind in kinds)
        for kind in sorted(kinds, key=lambda kind: -kind.time_share):
            families = self._families(kind, recipes)
            spare += kind.time_share * a_share  # What one kind leaves goes to the next.
            for done, own in enumerate(families):
                variants = [variant for recipe in own for variant in self._variants(kind, recipe)]
                if not kind.is_cheap:  # A trained network suits its own resolution best.
                    variants.sort(key=lambda variant: variant not in own)
                fallbacks += variants
                fair = spare / (len(families) - done)
                if best := self._best_within(variants, fair) or self._best_within(variants, spare):
                    others = self._follow_ups(kind, best, _FOR_A_FOLLOW_UP * seconds)
                    chosen, follow_ups = [*chosen, best], follow_ups + others
                    spare -= self._seconds(best) + sum(map(self._seconds_again, others))
        briefest = [variant | self._steps(variant, 0) for variant in fallbacks]
        return chosen + follow_ups or sorted(briefest, key=self._seconds)[:1]

    def shortened(self, params: Params) -> list[Params]:
        """Return briefer versions of a trial, to stand in for it if the time has grown short."""
        least = _LEAST_OF_ENOUGH * self._useful_steps(params)[0]
        lengths = [int(share * params["steps"]) for share in _SHORTER] if "steps" in params else []
        steps = {_nearest(self.space.parameters["steps"], n) for n in lengths if n >= least}
        briefer = sorted(steps - {params.get("steps")}, reverse=True)
        return list(filter(self.allowed, (params | {"steps": n} for n in briefer)))

    def _follow_ups(self, kind: Kind, first: Params, seconds: float) -> list[Params]:
        others: list[Params] = []
        for change in kind.follow_ups(self.runner.completed(first)):
            nearest = {
                n: _nearest(self.space.parameters[n], change[n]) for n in change if n in first
            }
            other = first | nearest
            is_new = other not in (first, *others)
            if is_new and self._seconds_again(other) <= seconds and self.allowed(other):
                others.append(other)
        return others

    def _families(self, kind: Kind, recipes: list[Params]) -> list[list[Params]]:
        """Return the kind's recipes by family, with the quickest family first."""
        own = [recipe for recipe in recipes if recipe["kind"] == kind.name]
        tried, plain = {recipe.get("backbone") for recipe in own}, [{"kind": kind.name}]
        if kind.is_cheap and kind.uses_backbone:
            others = [name for name in self.runner.backbones if name not in tried]
            own += [recipe | {"backbone": name} for name in others for recipe in own or plain]
        fitted = [params for recipe in own if (params := self._in_the_space(recipe))]
        if not fitted and kind.uses_backbone:  # The space may have another backbone for it.
            plain = [{"kind": kind.name, "backbone": name} for name in self.runner.backbones]
        families: dict[object, list[Params]] = {}
        for params in fitted or [*filter(None, map(self._in_the_space, plain))][:1]:
            families.setdefault(self.runner.family(params), []).append(params)
        usual = {"resolution": _COMPARED_AT} if "resolution" in self.space.parameters else {}
        return sorted(families.values(), key=lambda members: self._seconds(members[0] | usual))

    def _in_the_space(self, recipe: Params) -> Params | None:
        """Return the space's nearest values, or None if it lacks the kind or the backbone."""
        wanted = self.runner.kind_of(recipe).implied | self.runner.defaults | recipe
        parameters = self.space.parameters
        nearest = {n: _nearest(own, wanted[n]) for n, own in parameters.items() if n in wanted}
        active = self.space.decode(self.space.encode(nearest))
        params = active | {name: nearest[name] for name in active if name in nearest}
        full = self.runner.completed(params)
        is_same = all(full.get(n) == recipe[n] for n in ("kind", "backbone") if n in recipe)
        return params if is_same else None

    def _variants(self, kind: Kind, recipe: Params) -> list[Params]:
        """Return the recipe at its own and lower resolutions, shrunk until the limits allow it."""
        sizes = [recipe]
        for name in kind.shrinkable:
            sizes = [smaller for size in sizes for smaller in self._downward(size, name)]
        allowed = (list(filter(self.allowed, self._coarser(s))) for s in sizes)
        return next(filter(None, allowed), [])

    def _coarser(self, params: Params) -> list[Params]:
        """Return the recipe with ever fewer pixels and slices, which are lowered in turn."""
        lower = {name: self._downward(params, name)[1:2] for name in ("resolution", "slices")}
        is_deep = params.get("slices", 0) > max(params.get("resolution", 0) / 2, _ENOUGH_SLICES)
        following = (is_deep and lower["slices"]) or lower["resolution"] or lower["slices"]
        return [params, *(self._coarser(following[0]) if following else [])]

    def _downward(self, params: Params, name: str) -> list[Params]:
        values = _values(self.space.parameters[name]) if name in params else []
        lower = sorted((value for value in values if value < params[name]), reverse=True)
        return [params, *(params | {name: value} for value in lower)]

    def _best_within(self, variants: list[Params], seconds: float) -> Params | None:
        sized = [variant | self._steps(variant, seconds) for variant in variants]
        affordable = [params for params in sized if self._seconds(params) <= seconds]
        for share in 1, _LEAST_OF_ENOUGH:
            for params in affordable:
                if params.get("steps", 0) >= share * self._useful_steps(params)[0]:
                    return params
        return None

    def _useful_steps(self, params: Params) -> tuple[int, int]:
        """Return the kind's enough and most steps, as far as the space has them."""
        if "steps" not in params:
            return 0, 0
        highest = max(_values(self.space.parameters["steps"]))
        full = self.runner.completed(params)
        enough, most = self.runner.kind_of(full).useful_steps(self.runner, full)
        return min(enough, highest), min(most, highest)

    def _steps(self, params: Params, seconds: float) -> Params:
        """Return as many useful steps as fit into the time."""
        parameter = self.space.parameters.get("steps")
        if "steps" not in params or not isinstance(parameter, Int):
            return {}
        steps = float(self._useful_steps(params)[1])
        while steps > parameter.low and self._seconds(params | {"steps": int(steps)}) > seconds:
            steps *= 0.9
        return {"steps": _nearest(parameter, int(steps))}

    def _seconds(self, params: Params) -> float:
        return self.costs.trial_and_testing(self.runner.completed(params))

    def _seconds_again(self, params: Params) -> float:
        return self.costs.trial(self.runner.completed(params), is_cached=True)


def _values(parameter: Parameter) -> list[Any]:
    return [*dict.fromkeys(parameter.decode(float(unit)) for unit in np.linspace(0, 1, 101))]


def _nearest(parameter: Parameter, value: Any) -> Any:
    try:
        parameter.encode(value)
    except ValueError:
        values = _values(parameter)
        if any(isinstance(known, str) for known in (value, *values)):
            return values[0]
        return min(values, key=lambda known: abs(known - value))
    return value
