"""Which ranges a study gets. Ours give way to what it needs; the user's never change."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

from ctbade_tune.core.parameters import Choice, Int, Parameter
from ctbade_tune.study.options.initial import listed
from ctbade_tune.vision.compat import first_recipe
from ctbade_tune.vision.compat.resuming import StoredStudy
from ctbade_tune.vision.models.cost import COSTS

# For a study that minds size or latency.
_DOWN_TO_SMALL: dict[str, Parameter] = {
    "depth": Int(2, 4),
    "width": Choice([2, 3, 4, 6, 8, 12, 16, 24, 32], ordered=True),
}


class TrainerSpace(dict[str, Parameter]):
    """`ImageTrainer.space`. It fits itself to a study even if the user wraps the trainer."""

    def fitted_to_study(
        self, run_dir: str | os.PathLike[str] | None, options: Mapping[str, Any]
    ) -> dict[str, Parameter]:
        return fitted(self, StoredStudy.find(run_dir), options)


def fitted(
    space: Mapping[str, Parameter], stored: StoredStudy | None, options: Mapping[str, Any]
) -> dict[str, Parameter]:
    """`options` are `tune`'s keywords."""
    result = dict(space)
    ours = {
        name: first
        for first in first_recipe.CHANGED
        for name, each in space.items()
        if each == first.today.space.get(name) and name in (*first.space, *first.lacks)
    }
    if stored:
        for name, first in ours.items():
            if name not in stored.space:
                if stored.is_of_first_release and name in first.lacks:
                    del result[name]
            elif stored.space[name] in (first.space.get(name), _DOWN_TO_SMALL.get(name)):
                result[name] = stored.space[name]
        return result
    goals = [options.get(key) for key in ("limits", "direction")]
    if any(isinstance(goal, Mapping) and goal.keys() & set(COSTS) for goal in goals):
        result |= {name: small for name, small in _DOWN_TO_SMALL.items() if name in ours}
    for name, value in _named_values(space, options):
        old = ours[name].space.get(name) if name in ours else None
        if old and _holds(old, value) and not _holds(result[name], value):
            result[name] = old
    return result


def _named_values(
    space: Mapping[str, Parameter], options: Mapping[str, Any]
) -> Iterator[tuple[str, Any]]:
    """Those that a program may have taken from the first release's wider ranges."""
    initial = [getattr(each, "params", each) for each in listed(options.get("initial"))]
    conditions = [getattr(each, "when", None) for each in space.values()]
    for given in (*initial, options.get("prior"), *conditions):
        for name, values in given.items() if isinstance(given, Mapping) else ():
            for value in values if isinstance(values, list | tuple | set | range) else [values]:
                yield name, value


def _holds(parameter: Parameter, value: Any) -> bool:
    try:
        parameter.encode(value)
    except ValueError:
        return False
    return True
