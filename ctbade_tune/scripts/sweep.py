"""This module reads a sweep file in the format of Weights & Biases, plus a few keys of our own."""

from __future__ import annotations

import re
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ctbade_tune.core.direction import SIGNS, Directions, check_direction
from ctbade_tune.core.limits import Limits, read_limits
from ctbade_tune.core.parameters import Choice, Parameter, Params
from ctbade_tune.core.space import Space
from ctbade_tune.scripts.command import DEFAULT_COMMAND, check_command
from ctbade_tune.scripts.distributions import KEYS, parameter_of, storable
from ctbade_tune.scripts.located import Entry, read_yaml
from ctbade_tune.scripts.reading.scores import SUMMARIES, Wanted, check_source, compiled
from ctbade_tune.study.options.initial import read_prior

_IGNORED = (
    "name",
    "description",
    "entity",
    "project",
    "controller",
    "scheduler",
    "job",
    "image_uri",
    "apiVersion",
    "kind",
)
_TOP = ("metric", "parameters", "program", "command", "run_cap", "early_terminate", "method")
_EXTENSIONS = ("prior", "limits")
_STOPPING = ("type", "max_iter", "min_iter", "s", "eta", "strict")
_EPOCH_PARAMETERS = ("epochs", "max_epochs", "num_epochs", "n_epochs", "num_train_epochs")
_METRIC = (
    "name",
    "goal",
    "target",
    "pattern",
    "summary",
    "source",
    "impute",
    "impute_while_running",
)


@dataclass
class Sweep:
    """This holds what a sweep file says. `notes` are warnings for the user."""

    space: dict[str, Parameter] = field(default_factory=dict)
    nested: dict[str, list[str]] = field(default_factory=dict)  # each parameter's path of keys
    metrics: dict[str, Wanted] = field(default_factory=dict)
    direction: Directions = "minimize"
    target: float | None = None
    prior: Params = field(default_factory=dict)
    limits: Limits | None = None
    command: list[str] | None = None
    appends: bool = True  # False if its command passes no parameter, as suits `wandb.config`
    program: str | None = None
    trials: int | None = None
    wants_stopping: bool = False
    max_epochs: int | None = None
    # Hyperband's `max_iter` only places its checks. It stands in for a length that is not known.
    horizon: int | None = None
    knows_length: bool = False
    reread: set[str] = field(default_factory=set)  # parameters that version 0.2 read otherwise
    notes: list[str] = field(default_factory=list)


def read_sweep(path: Path, needs_command: bool) -> Sweep:
    """Return the file's contents, validated. Its `command` is read only if `needs_command`."""
    root, sweep, ignored = read_yaml(path), Sweep(), list[Entry]()
    top = root.keys([*_TOP, *_EXTENSIONS, *_IGNORED])
    for key, example in (
        ("metric", "{name: val_acc, goal: maximize}"),
        ("parameters", "{lr: ...}"),
    ):
        if key not in top:
            raise root.error(f"`{key}` is missing; add `{key}: {example}`")
    conditions: dict[str, Entry] = {}
    _read_parameters(top["parameters"], [], sweep, conditions, ignored)
    _add_conditions(conditions, sweep)
    space = _check_at(top["parameters"], Space, sweep.space)
    _read_metrics(top["metric"], sweep, ignored)
    if entry := top.get("prior"):
        for name, given in entry.keys(sweep.space).items():
            sweep.prior[name] = _value_of(given, sweep.space[name])
            _check_at(given, sweep.space[name].encode, sweep.prior[name])
        _check_at(entry, read_prior, sweep.prior, space, 0)
    if entry := top.get("limits"):
        sweep.limits = _check_at(
            entry, read_limits, {n: _read_limit(e) for n, e in entry.keys().items()}
        )
    if entry := top.get("early_terminate"):
        _read_stopping(entry, sweep, ignored)
    if entry := top.get("method"):
        if entry.one_of(["grid", "random", "bayes", "custom"]) == "grid" and space.size < float(
            "inf"
        ):
            sweep.trials = int(space.size)
        sweep.notes.append(f"method (line {entry.line}) is ignored: CTbADE chooses the trials")
    sweep.trials = top["run_cap"].count if "run_cap" in top else sweep.trials
    sweep.program = top["program"].text if "program" in top else None
    if needs_command:
        _read_command(root, top, sweep)
    elif "command" in top:
        ignored.append(top["command"])
    if ignored := ignored + [top[key] for key in _IGNORED if key in top]:
        sweep.notes.append(f"ignored: {', '.join(f'{e.name} (line {e.line})' for e in ignored)}")
    return sweep


def _check_at(entry: Entry, check: Any, *arguments: Any) -> Any:
    """Return `check(*arguments)`. If that refuses them, raise an error with the entry's line."""
    try:
        return check(*arguments)
    except (ValueError, TypeError) as error:
        raise entry.error(str(error)) from None


def _value_of(entry: Entry, parameter: Parameter | None) -> Any:
    """Return the entry as a value of the parameter, for which `no` may be a text."""
    is_text = entry.is_yes_or_no and entry.text in getattr(parameter, "values", ())
    return entry.text if is_text else storable(entry.value)


def _add_conditions(conditions: dict[str, Entry], sweep: Sweep) -> None:
    """Give the parameters their `when`. A refusal names the line of the first that is wrong."""
    space, conditional = sweep.space, []
    for name, rule in conditions.items():
        when = {
            parent: [_value_of(own, space.get(parent)) for own in values.as_list()]
            for parent, values in rule.keys().items()
        }
        conditional.append((name, replace(space[name], when=when)))

    def is_refused(last: int) -> bool:
        try:
            Space(space | dict(conditional[: last + 1]))
        except (ValueError, TypeError):
            return True
        return False

    if conditional and is_refused(len(conditional)):
        first = bisect_left(range(len(conditional)), True, key=is_refused)
        _check_at(conditions[conditional[first][0]], Space, space | dict(conditional[: first + 1]))
    space |= conditional


def _read_limit(entry: Entry) -> tuple[Any, ...]:
    """Return a limit's (min, max), with None for an end that is left out."""
    keys = entry.keys(["min", "max"])
    return tuple(keys[key].number if key in keys else None for key in ("min", "max"))


def _read_parameters(
    group: Entry, above: list[str], sweep: Sweep, conditions: dict[str, Entry], ignored: list[Entry]
) -> None:
    """Add a group's parameters to `sweep`. Those in nested groups get dotted names."""
    for key, entry in group.keys().items():
        keys, name = entry.keys([*KEYS, "parameters", "when"]), ".".join([*above, key])
        if inner := keys.pop("parameters", None):
            if keys:
                raise entry.error("a group holds `parameters` alone; move its other keys inside")
            _read_parameters(inner, [*above, key], sweep, conditions, ignored)
            continue
        if name in sweep.space:
            raise entry.error(f"{name} is given twice; keep one")
        if when := keys.pop("when", None):
            conditions[name] = when
        sweep.space[name], is_reread = parameter_of(entry, keys, sweep.notes)
        sweep.reread |= {name} if is_reread else set()
        sweep.nested[name] = [*above, key]
        if flaw := sweep.space[name].flaw():
            raise entry.error(re.sub(r"\bhigh\b", "max", re.sub(r"\blow\b", "min", flaw)))
        if weights := keys.pop("probabilities", None):
            ignored.append(weights)
        for misfit in keys.values():
            raise misfit.error("it does not go with the other keys; drop it, or set `distribution`")


def _read_metrics(entry: Entry, sweep: Sweep, ignored: list[Entry]) -> None:
    goals: dict[str, Any] = {}
    for metric in entry.as_list():
        keys = metric.keys(_METRIC)
        if not (name := keys["name"].text if "name" in keys else "") or name in goals:
            raise metric.error("each needs a `name` of its own, as the script prints or logs it")
        goals[name] = keys["goal"].one_of(SIGNS) if "goal" in keys else "minimize"
        if "goal" not in keys:
            sweep.notes.append(f"{name} has no goal, so it is minimized")
        pattern, source = (keys[key].text if key in keys else None for key in ("pattern", "source"))
        for key, check in ("pattern", compiled), ("source", check_source):
            if key in keys:
                _check_at(keys[key], check, keys[key].text)
        summary = keys["summary"].one_of(SUMMARIES) if "summary" in keys else None
        sweep.metrics[name] = Wanted(name, pattern, summary, source)
        if "target" in keys and entry.is_list and len(entry.items()) > 1:
            raise keys["target"].error("several objectives have no one target; use `limits`")
        sweep.target = keys["target"].number if "target" in keys else None
        ignored += [value for key, value in keys.items() if key.startswith("impute")]
    sweep.direction = goals if len(goals) > 1 else goals[name]
    _check_at(entry, check_direction, sweep.direction)


def _read_stopping(entry: Entry, sweep: Sweep, ignored: list[Entry]) -> None:
    """Read `early_terminate`. Our rule replaces Hyperband, and needs only a training's length."""
    keys, sweep.wants_stopping = entry.keys(_STOPPING), True
    if kind := keys.pop("type", None):
        kind.one_of(["hyperband"])
    if longest := keys.pop("max_iter", None):
        sweep.horizon = longest.count
    for name, parameter in sweep.space.items():
        is_length = name.rpartition(".")[2].replace("-", "_") in _EPOCH_PARAMETERS
        if is_length and isinstance(parameter, Choice) and type(parameter.values[-1]) is int:
            sweep.max_epochs = sweep.max_epochs or parameter.values[-1]
    sweep.knows_length = sweep.max_epochs is not None
    sweep.max_epochs = sweep.max_epochs or sweep.horizon
    ignored += keys.values()


def _read_command(root: Entry, top: dict[str, Entry], sweep: Sweep) -> None:
    entry = top.get("command")
    if entry is None and sweep.program is None:
        raise root.error(
            "nothing says what to run; add `program: train.py`, or end the call with "
            "-- python train.py"
        )
    sweep.command = [word.text for word in entry.items()] if entry else list(DEFAULT_COMMAND)
    if entry:
        sweep.appends = _check_at(entry, check_command, sweep.command, sweep.space, sweep.program)
