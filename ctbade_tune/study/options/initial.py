"""Reading `initial=`: configurations to try first, and another study's trials to copy."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, get_args

import numpy as np
from numpy.random import Generator

from ctbade_tune.core.checks import check_among
from ctbade_tune.core.goal import Goal
from ctbade_tune.core.parameters import Floats, Params
from ctbade_tune.core.records import State, TrialRecord
from ctbade_tune.core.space import Space
from ctbade_tune.search.base import derive_rng
from ctbade_tune.study.options.feasibility import DRAWS
from ctbade_tune.study.storage.journal import Event

Initial: TypeAlias = Mapping[str, Any] | Iterable[Mapping[str, Any] | TrialRecord]

_FEWEST_GUIDES = 6


@dataclass(frozen=True)
class Given:
    params: Params
    vector: Floats
    record: TrialRecord | None = None  # its known outcome, if it need not be trained


@dataclass
class Carried:
    """What `initial=` holds."""

    given: list[Given] = field(default_factory=list)
    guides: list[TrialRecord] = field(default_factory=list)  # whose scores no longer hold
    warnings: list[str] = field(default_factory=list)


def listed(initial: Initial | None) -> list[Any]:
    if isinstance(initial, Mapping | TrialRecord):
        return [initial]
    whole = isinstance(initial, str | bytes) or hasattr(initial, "columns")
    if whole or not isinstance(initial, Iterable | None):
        raise TypeError(
            f"initial= got a {type(initial).__name__}, and takes dicts of parameter values or "
            "load(run_dir).trials. To be guided by earlier scores, give it as learn_from= instead"
        )
    return [] if initial is None else list(initial)


def read_initial(
    initial: Sequence[Any], space: Space, settings: Event, goal: Goal, can_learn: bool
) -> Carried:
    """`settings` are the study's, with its seed."""
    entries = [_checked(entry, f"initial[{index}]") for index, entry in enumerate(initial)]
    stale = {
        index: reason
        for index, entry in enumerate(entries)
        if isinstance(entry, TrialRecord) and entry.value is not None
        if (reason := _why_stale(entry, space, settings["fingerprint"]))
    }
    # A few trials are a choice of configurations. Many would spend the budget, and teach more.
    guide, carried = can_learn and len(stale) >= _FEWEST_GUIDES, Carried()
    left_out, lacking = 0, []
    for index, entry in enumerate(entries):
        rng = derive_rng(settings["seed"] or 0, "initial", index)
        if not isinstance(entry, TrialRecord):
            try:
                carried.given.append(Given(*_complete(entry, space, rng)))
            except ValueError as error:
                raise ValueError(f"initial[{index}]: {error}") from None
        elif guide and index in stale:
            carried.guides.append(entry)
        elif copied := _copy(_for_goal(entry, goal), space, rng):
            lacking += [absent] if (absent := _absent(entry, goal)) else []
            holds = not absent and index not in stale
            carried.given.append(copied if holds else replace(copied, record=None))
        else:
            left_out += 1
    if stale:
        fate = "they only guide the search" if guide else "those that fit are trained again"
        reason = next(iter(stale.values()))
        carried.warnings.append(f"{len(stale)} trials in initial= {reason}, so {fate}")
    if left_out:
        text = f"{left_out} trials in initial= have no score or do not fit the space: left out"
        carried.warnings.append(text)
    if lacking:
        carried.warnings.append(
            f"{len(lacking)} trials in initial= lack {lacking[0]} in their metrics, so they are "
            "trained again"
        )
    return carried


def _checked(entry: Any, place: str) -> Mapping[str, Any] | TrialRecord:
    """A record may be hand-made, and the journal must be able to read it back."""
    if isinstance(entry, Mapping):
        return entry
    if not isinstance(entry, TrialRecord):
        raise TypeError(
            f"{place} is {entry!r:.200}; give a dict of parameter values. An Optuna study, a "
            "table or a run folder goes in learn_from="
        )
    check_among(f"state of {place},", entry.state, get_args(State))
    try:
        value = math.nan if entry.value is None else _real(entry.value)
        curve = [(operator.index(epoch), _real(score)) for epoch, score in entry.curve]
        metrics = {str(name): _real(number) for name, number in entry.metrics.items()}
        params, duration = dict(entry.params), _real(entry.duration)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"{place} cannot be stored ({error}); a TrialRecord needs a dict of params, a number "
            "as its value, and (epoch, number) pairs as its curve"
        ) from None
    return replace(
        entry,
        params=params,
        value=value if math.isfinite(value) and entry.state != "failed" else None,
        curve=sorted({epoch: score for epoch, score in curve if math.isfinite(score)}.items()),
        metrics=metrics,
        duration=duration if 0 <= duration < math.inf else 0.0,
    )


def _real(value: Any) -> float:
    if isinstance(value, str | bytes):
        raise TypeError(f"{value!r:.80} is text")
    return float(value)


def _why_stale(record: TrialRecord, space: Space, fingerprint: Mapping[str, Any]) -> str | None:
    """Why its score may not be what its configuration would score in this study."""
    old = record._fingerprint
    same = [old[name] == fingerprint[name] for name in old if name in fingerprint]
    if old and fingerprint and not (same and all(same)):
        return "were scored under another fingerprint"
    if dropped := [name for name in record.params if name not in space.parameters]:
        return f"have {dropped[0]!r}, which the space lacks"
    with suppress(ValueError):
        active = space.decode(space.encode(record.params))
        if added := [name for name in active if name not in record.params]:
            return f"have no value for {added[0]!r}"
    return None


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
    return Given(params, vector, record)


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
