"""Some ranges have changed since the first release, whose programs may name the old values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ctbade_tune.core.parameters import Parameter
from ctbade_tune.study.trainer.options import Parameters, StudyOptions
from ctbade_tune.vision.compat.first_recipe import CHANGED, FirstRecipe


def changed_ranges(space: Parameters) -> dict[str, FirstRecipe]:
    """Return the changed ranges that the user has left as ours, each with its first recipe."""
    return {
        name: first
        for first in CHANGED
        for name, parameter in space.items()
        if parameter == first.today.space.get(name) and name in (*first.space, *first.lacks)
    }


def widened(given: Parameters, fitted: Parameters, options: StudyOptions) -> dict[str, Parameter]:
    """Return a new study's space, with a range in its earlier form where the program needs it."""
    changed, space = changed_ranges(given), dict(fitted)
    for name, value in _named_values(given, options):
        old = changed[name].space.get(name) if name in changed else None
        if old and _holds(old, value) and not _holds(space[name], value):
            space[name] = old
    return space


def _named_values(space: Parameters, options: StudyOptions) -> Iterator[tuple[str, Any]]:
    """Yield the values that a program may have taken from the first release's wider ranges."""
    initial = [getattr(entry, "params", entry) for entry in options.initial]
    conditions = [getattr(parameter, "when", None) for parameter in space.values()]
    for given in (*initial, options.prior, *conditions):
        for name, values in given.items() if isinstance(given, Mapping) else ():
            for value in values if isinstance(values, list | tuple | set | range) else [values]:
                yield name, value


def _holds(parameter: Parameter, value: Any) -> bool:
    try:
        parameter.encode(value)
    except ValueError:
        return False
    return True
