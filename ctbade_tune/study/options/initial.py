"""Reading `initial=`: configurations to try first, and another study's trials to copy."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.goal import Goal
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.records import TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import derive_rng
from ctbade_tune.study.options.feasibility import DRAWS

Initial: TypeAlias = Mapping[str, Any] | Iterable[Mapping[str, Any] | TrialRecord]

_log = logging.getLogger("ctbade_tune")


@dataclass(frozen=True)
class Given:
    params: Params
    vector: Floats
    record: TrialRecord | None = None  # its known outcome, if it need not be trained


def listed(initial: Initial | None) -> list[Any]:
    return [initial] if isinstance(initial, Mapping) else list(initial or [])


def read_initial(initial: Initial | None, space: Space, seed: int, goal: Goal) -> list[Given]:
    given, left_out, lacking = [], 0, []
    for index, entry in enumerate(listed(initial)):
        rng = derive_rng(seed, "initial", index)
        if isinstance(entry, TrialRecord):
            copied = _copy(_for_goal(entry, goal), space, rng)
            if copied and (absent := _absent(entry, goal)):
                copied = replace(copied, record=None)
                lacking.append(absent)
            given += [copied] if copied else []
            left_out += not copied
        elif isinstance(entry, Mapping):
            try:
                given.append(Given(*_complete(entry, space, rng)))
            except ValueError as error:
                raise ValueError(f"initial[{index}]: {error}") from None
        else:
            raise TypeError(f"initial[{index}] is {entry!r}; give a dict of parameter values")
    if left_out:
        _log.warning(
            "%d trials in initial= have no score or do not fit the space: left out", left_out
        )
    if lacking:
        _log.warning(
            "%d trials in initial= lack %s in their metrics, so they are trained again",
            len(lacking),
            lacking[0],
        )
    return given


def read_prior(prior: Mapping[str, Any], space: Space, seed: int) -> Given:
    """The prior as a trial, with what it leaves out drawn at random."""
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior is {prior!r:.200}; give one dict of parameter values")
    try:
        return Given(*_complete(prior, space, derive_rng(seed, "prior")))
    except ValueError as error:
        raise ValueError(f"prior: {error}") from None


def what_fits(prior: object, space: Space) -> Params | None:
    """The part of a trainer's own prior that this space holds. The user did not ask for it."""
    fitting: Params = {}
    if isinstance(prior, Mapping):
        for name in [*space.names] * (1 + space.conditional):  # a parent may follow its child
            with suppress(KeyError, ValueError):
                _filled(wider := {**fitting, name: prior[name]}, space, np.zeros(len(space)))
                fitting = wider
    with suppress(ValueError):
        return fitting if fitting and read_prior(fitting, space, 0) else None
    return None


def _for_goal(record: TrialRecord, goal: Goal) -> TrialRecord:
    """With this study's first objective as its value. The curve of another is of no use."""
    first = next(iter(goal.objectives), None)
    if first is None or record.value is None or record.metrics.get(first) == record.value:
        return record
    if record.state == "stopped":
        return replace(record, value=None)
    return replace(record, value=record.metrics.get(first, record.value), curve=[])


def _absent(record: TrialRecord, goal: Goal) -> list[str]:
    """What a complete trial lacks to be judged in this study."""
    known = record.metrics
    absent = [name for name in goal.objectives if not math.isfinite(known.get(name, math.nan))]
    absent += [name for name in goal.limits if name not in known and name not in absent]
    return absent if record.state == "complete" else []


def _copy(record: TrialRecord, space: Space, rng: Generator) -> Given | None:
    if record.value is None:
        return None
    try:
        params, vector = _complete(record.params, space, rng)
    except ValueError:
        return None
    # A score says nothing certain about a configuration with more parameters: train that one.
    return Given(params, vector, record if params.keys() == record.params.keys() else None)


def _complete(partial: Mapping[str, Any], space: Space, rng: Generator) -> tuple[Params, Floats]:
    """Draw what is left out, until `feasible=` allows the whole."""
    for _ in range(DRAWS):
        params, vector = _filled(partial, space, rng.random(len(space)))
        if space.allows(params):
            return params, vector
        if params.keys() == partial.keys():
            break
    raise ValueError(f"feasible= does not allow {dict(partial)}; change the one or the other")


def _filled(partial: Mapping[str, Any], space: Space, fill: Floats) -> tuple[Params, Floats]:
    vector = space.encode(partial, fill)
    params = space.decode(vector)
    for name, value in partial.items():
        parameter = space.parameters[name]
        if name not in params or not partial.keys() >= (parameter.when or {}).keys():
            raise ValueError(f"{name!r} applies only when {parameter.when}; set that, or drop it")
        if not parameter.levels:
            params[name] = float(value)  # exactly as given, with no rounding through the cube
    return params, vector
