"""This module reads `initial=`: configurations to try first, and earlier trials to copy."""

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
class GivenTrial:
    """A given trial is a configuration from `initial=` or `prior=`, with its vector."""

    params: Params
    vector: Floats
    record: TrialRecord | None = None  # its known outcome, if it need not be trained


@dataclass
class InitialTrials:
    """This holds the contents of `initial=`, split into trials to run or copy, and guides."""

    given: list[GivenTrial] = field(default_factory=list)
    # Guides are trials whose scores no longer hold, and which only steer the search.
    guides: list[TrialRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def listed(initial: Initial | None) -> list[Any]:
    """Return `initial=` as a list, or raise TypeError if it is text, a table or no iterable."""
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
) -> InitialTrials:
    """Return the trials of `initial=`, checked against the space, with any warnings.

    `settings` are the study's own, and include its seed.
    """
    entries = [_checked(entry, f"initial[{index}]") for index, entry in enumerate(initial)]
    stale = {
        index: reason
        for index, entry in enumerate(entries)
        if isinstance(entry, TrialRecord) and entry.value is not None
        if (reason := _why_stale(entry, space, settings["fingerprint"]))
    }
    # A few stale trials were picked by the user, and are trained again. Training many again would
    # use up the budget, and they are worth more as a guide to the search.
    guide, initial_trials = can_learn and len(stale) >= _FEWEST_GUIDES, InitialTrials()
    left_out, lacking = 0, []
    for index, entry in enumerate(entries):
        rng = derive_rng(settings["seed"] or 0, "initial", index)
        if not isinstance(entry, TrialRecord):
            try:
                initial_trials.given.append(GivenTrial(*_complete(entry, space, rng)))
            except ValueError as error:
                raise ValueError(f"initial[{index}]: {error}") from None
        elif guide and index in stale:
            initial_trials.guides.append(entry)
        elif copied := _as_given(_for_goal(entry, goal), space, rng):
            if absent := _missing_metrics(entry, goal):
                lacking.append(absent)
            holds = not absent and index not in stale
            initial_trials.given.append(copied if holds else replace(copied, record=None))
        else:
            left_out += 1
    if stale:
        fate = "they only guide the search" if guide else "those that fit are trained again"
        reason = next(iter(stale.values()))
        initial_trials.warnings.append(f"{len(stale)} trials in initial= {reason}, so {fate}")
    if left_out:
        text = f"{left_out} trials in initial= have no score or do not fit the space: left out"
        initial_trials.warnings.append(text)
    if lacking:
        initial_trials.warnings.append(
            f"{len(lacking)} trials in initial= lack {lacking[0]} in their metrics, so they are "
            "trained again"
        )
    return initial_trials


def _checked(entry: Any, place: str) -> Mapping[str, Any] | TrialRecord:
    """Return an entry of `initial=`, with a record's fields converted to plain values.

    The user may have built the record, and the journal must be able to read it back.
    """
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
    """Return why the record's score may not hold in this study, or None if it does."""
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


def read_prior(prior: Mapping[str, Any], space: Space, seed: int) -> GivenTrial:
    """Return the prior as a trial, with the parameters that it omits drawn at random."""
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior is {prior!r:.200}; give one dict of parameter values")
    try:
        return GivenTrial(*_complete(prior, space, derive_rng(seed, "prior")))
    except ValueError as error:
        raise ValueError(f"prior: {error}") from None


def fitting_prior(prior: object, space: Space) -> Params | None:
    """Return the part of a trainer's own prior that fits this space, or None.

    The rest is dropped without an error, since the user did not ask for this prior.
    """
    fitting: Params = {}
    if isinstance(prior, Mapping):
        # A parent may come after its child, so a conditional space needs a second pass.
        for name in space.names * (2 if space.conditional else 1):
            with suppress(KeyError, ValueError):
                fill_in(wider := {**fitting, name: prior[name]}, space, np.zeros(len(space)))
                fitting = wider
    with suppress(ValueError):
        return fitting if fitting and read_prior(fitting, space, 0) else None
    return None


def _for_goal(record: TrialRecord, goal: Goal) -> TrialRecord:
    """Return the record with this study's first objective as its value.

    The curve of another objective is of no use, so it is dropped.
    """
    first = next(iter(goal.objectives), None)
    if first is None or record.value is None or record.metrics.get(first) == record.value:
        return record
    if record.state == "stopped":
        return replace(record, value=None)
    return replace(record, value=record.metrics.get(first, record.value), curve=[])


def _missing_metrics(record: TrialRecord, goal: Goal) -> list[str]:
    """Return the objectives and limited metrics of this study that a complete trial lacks."""
    known = record.metrics
    absent = [name for name in goal.objectives if not math.isfinite(known.get(name, math.nan))]
    absent += [name for name in goal.limits if name not in known and name not in absent]
    return absent if record.state == "complete" else []


def _as_given(record: TrialRecord, space: Space, rng: Generator) -> GivenTrial | None:
    """Return the record as a trial to copy, or None if it has no value or does not fit."""
    if record.value is None:
        return None
    try:
        params, vector = _complete(record.params, space, rng)
    except ValueError:
        return None
    return GivenTrial(params, vector, record)


def _complete(partial: Mapping[str, Any], space: Space, rng: Generator) -> tuple[Params, Floats]:
    """Return the full configuration and its vector, drawing omitted parameters at random.

    They are drawn again until `feasible=` allows the configuration.
    """
    for _ in range(DRAWS):
        params, vector = fill_in(partial, space, rng.random(len(space)))
        if space.allows(params):
            return params, vector
        if params.keys() == partial.keys():
            break
    raise ValueError(f"feasible= does not allow {dict(partial)}; change the one or the other")


def fill_in(partial: Mapping[str, Any], space: Space, fill: Floats) -> tuple[Params, Floats]:
    """Return the full configuration and its vector, taking omitted parameters from `fill`."""
    vector = space.encode(partial, fill)
    params = space.decode(vector)
    for name, value in partial.items():
        parameter = space.parameters[name]
        if name not in params or not partial.keys() >= (parameter.when or {}).keys():
            raise ValueError(f"{name!r} applies only when {parameter.when}; set that, or drop it")
        if not parameter.levels:
            params[name] = float(value)  # exactly as given, with no rounding through the cube
    return params, vector
