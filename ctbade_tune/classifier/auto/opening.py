"""The first trials: of each family, the portfolio's best recipe that the time allows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctbade_tune.classifier.auto.effort import CostModel
from ctbade_tune.core.parameters import Int, Parameter, Params
from ctbade_tune.core.space import Space
from ctbade_tune.vision.models.blend import FINETUNE, HEAD, SCRATCH
from ctbade_tune.vision.training.auto.runner import FoldRunner
from ctbade_tune.vision.training.auto.space import family

# Of the time, in this order. What one kind leaves goes to the next.
_SHARES = {HEAD: 0.36, SCRATCH: 0.2, FINETUNE: 0.19}
_FOR_RIDGES = 0.015  # each
_MOST_EPOCHS = {FINETUNE: 12, SCRATCH: 60}
# A lower resolution is better than fewer steps than this. Below a quarter of it, nothing is learnt.
_ENOUGH_STEPS = {FINETUNE: 120, SCRATCH: 400}


@dataclass(frozen=True)
class Opening:
    runner: FoldRunner
    space: Space
    effort: CostModel
    allowed: Callable[[Params], bool]  # by the caller's rule and limits

    def trials(self, recipes: list[Params], seconds: float) -> list[Params]:
        """Never empty if anything is allowed: a job must end with a model."""
        chosen, spare, fallbacks = list[Params](), 0.0, list[Params]()
        for kind, share in _SHARES.items():
            families = self._families(kind, recipes)
            spare += share * seconds
            for done, own in enumerate(families):
                variants = [each for recipe in own for each in self._variants(recipe)]
                if kind != HEAD:  # a network suits its own resolution, and a head any
                    variants.sort(key=lambda each: each not in own)
                fallbacks += variants
                fair = spare / (len(families) - done)
                if best := self._best_within(variants, fair) or self._best_within(variants, spare):
                    others = self._other_ridges(best, _FOR_RIDGES * seconds)
                    chosen += [best, *others]
                    spare -= self._seconds(best) + sum(map(self._refitting, others))
        # With few trials allowed, one of each family should come before any second.
        firsts = {family(self.runner.completed(each)): id(each) for each in reversed(chosen)}
        chosen.sort(key=lambda each: id(each) not in firsts.values())
        briefest = [each | self._steps(each, 0) for each in fallbacks]
        return chosen or sorted(briefest, key=self._seconds)[:1]

    def _other_ridges(self, head: Params, seconds: float) -> list[Params]:
        """The best penalty differs thirtyfold between sets, and the features are paid for."""
        if "ridge" not in head or self._refitting(head) > seconds:
            return []
        parameter = self.space.parameters["ridge"]
        ridges = {
            _nearest(parameter, float(f"{head['ridge'] * factor:.2g}")) for factor in (6, 1 / 6)
        }
        others = [head | {"ridge": each} for each in sorted(ridges - {head["ridge"]})]
        return list(filter(self.allowed, others))

    def _refitting(self, head: Params) -> float:
        return self.effort.trial(self.runner.completed(head), has_features=True)

    def _families(self, kind: str, recipes: list[Params]) -> list[list[Params]]:
        """Quickest first. A head is tried on every backbone, even one that the portfolio lacks."""
        own = [each for each in recipes if each["kind"] == kind]
        names = [*self.runner.recipe.backbones] if kind == HEAD else []
        known = {each.get("backbone") for each in own}
        own += [
            r | {"backbone": n} for n in names if n not in known for r in own or [{"kind": kind}]
        ]
        families: dict[object, list[Params]] = {}
        for recipe in own or [{"kind": kind}]:
            if fitted := self._in_the_space(recipe):
                families.setdefault(family(self.runner.completed(fitted)), []).append(fitted)
        return sorted(families.values(), key=lambda each: self._seconds(each[0] | _at_112(each[0])))

    def _in_the_space(self, recipe: Params) -> Params | None:
        """With the nearest values that the space has. None if it lacks the kind or the backbone."""
        wanted, parameters = self.runner.defaults | recipe, self.space.parameters
        nearest = {n: _nearest(each, wanted[n]) for n, each in parameters.items() if n in wanted}
        active = self.space.decode(self.space.encode(nearest))
        params = active | {name: nearest[name] for name in active if name in nearest}
        full = self.runner.completed(params)
        same = all(
            full.get(name) == recipe[name] for name in ("kind", "backbone") if name in recipe
        )
        return params if same else None

    def _variants(self, recipe: Params) -> Iterator[Params]:
        """Itself, then at lower resolutions; and ever smaller, until the limits allow it."""
        shallower = self._downward(recipe, "depth")
        for smaller in (each for some in shallower for each in self._downward(some, "width")):
            lower = [e for e in self._downward(smaller, "resolution") if self.allowed(e)]
            yield from lower
            if lower:
                return

    def _downward(self, params: Params, name: str) -> list[Params]:
        parameter = self.space.parameters.get(name)
        if name not in params or parameter is None:
            return [params]
        values = sorted((v for v in _values(parameter) if v <= params[name]), reverse=True)
        return [params | {name: value} for value in values]

    def _best_within(self, variants: list[Params], seconds: float) -> Params | None:
        sized = [each | self._steps(each, seconds) for each in variants]
        affordable = [each for each in sized if self._seconds(each) <= seconds]
        for share in 1, 0.25:
            for each in affordable:
                if "steps" not in each or each["steps"] >= share * self.enough_steps(each):
                    return each
        return None

    def enough_steps(self, params: Params) -> int:
        full = self.runner.completed(params)
        return min(_ENOUGH_STEPS[full["kind"]], self._most_steps(full))

    def _most_steps(self, full: Params) -> int:
        return self.effort.most_steps(full, min(_MOST_EPOCHS[full["kind"]], self.runner.max_epochs))

    def _steps(self, params: Params, seconds: float) -> Params:
        """As many as fit."""
        parameter = self.space.parameters.get("steps")
        if "steps" not in params or not isinstance(parameter, Int):
            return {}
        steps = float(self._most_steps(self.runner.completed(params)))
        while steps > parameter.low and self._seconds(params | {"steps": int(steps)}) > seconds:
            steps *= 0.9
        return {"steps": _nearest(parameter, int(steps))}

    def _seconds(self, params: Params) -> float:
        full = self.runner.completed(params)
        networks = 1 if full["kind"] == HEAD else self.runner.scored_folds
        return self.effort.trial(full) + networks * self.effort.testing(full)


def _at_112(params: Params) -> Params:
    return {"resolution": 112} if "resolution" in params else {}


def _values(parameter: Parameter) -> list[Any]:
    return [*dict.fromkeys(parameter.decode(float(unit)) for unit in np.linspace(0, 1, 101))]


def _nearest(parameter: Parameter, value: Any) -> Any:
    try:
        parameter.encode(value)
    except ValueError:
        values = _values(parameter)
        if isinstance(value, str) or any(isinstance(each, str) for each in values):
            return values[0]
        return min(values, key=lambda each: abs(each - value))
    return value
