"""These functions put a change to a study into a sentence, for its report and for MLflow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ctbade_tune.core.parameters import Choice, Parameter
from ctbade_tune.core.space import Space


def describe_space_change(old: Space, new: Space) -> str:
    was, now, parts = old.describe(), new.describe(), []
    for name in was | now:
        if name not in was:
            parts.append(f"{name} is new, {_words(new.parameters[name])}")
        elif name not in now:
            parts.append(f"{name} is gone")
        elif was[name] != now[name]:
            before, after = (_words(space.parameters[name]) for space in (old, new))
            parts.append(f"{name} was {before} and is now {after}")
    return f"the space was changed: {'; '.join(parts) or 'its order'}"


def _words(parameter: Parameter) -> str:
    when = f" when {dict(parameter.when)}" if parameter.when else ""
    if isinstance(parameter, Choice):
        return f"{'ordered ' if parameter.ordered else ''}{list(parameter.values)}{when}"
    step = f" in steps of {parameter.step}" if parameter.step != type(parameter).step else ""
    return f"{parameter.low} to {parameter.high}{' (log)' if parameter.log else ''}{step}{when}"


def describe_drop(values: Mapping[int, float | None]) -> str:
    trials = [f"{n}" if value is None else f"{n} (at {value:.6g})" for n, value in values.items()]
    subject = "trial {} was" if len(trials) == 1 else "trials {} were"
    return f"{subject.format(', '.join(trials))} dropped"


def describe_enqueued(params: Mapping[str, Any]) -> str:
    return f"{', '.join(f'{name}={value!r}' for name, value in params.items())} was enqueued"
