"""The settings that define a study, and how a resuming call must match them."""

from __future__ import annotations

import dataclasses
import json
import secrets
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ctbade_tune.checks import check_among, check_whole
from ctbade_tune.errors import StudyMismatch
from ctbade_tune.parameters import plain
from ctbade_tune.records import SIGNS
from ctbade_tune.search.base import Strategy
from ctbade_tune.space import Space
from ctbade_tune.study.journal import FORMAT, Event

Fingerprint = str | Mapping[str, Any]


def describe_settings(
    space: Space,
    direction: str,
    max_epochs: int | None,
    strategy: Strategy,
    seed: int | None,
    fingerprint: Fingerprint | None,
) -> Event:
    check_among("direction", direction, SIGNS)
    check_whole("max_epochs", max_epochs)
    check_whole("seed", seed, 0)
    # Only what differs from the defaults, so that a later release may add options.
    options = {
        field.name: getattr(strategy, field.name)
        for field in dataclasses.fields(strategy)
        if getattr(strategy, field.name) != field.default
    }
    if not isinstance(fingerprint, Mapping):
        fingerprint = {} if fingerprint is None else {"data set": fingerprint}
    settings = {
        "space": space.describe(),
        "direction": direction,
        "max_epochs": max_epochs,
        "strategy": {"name": getattr(strategy, "name", type(strategy).__name__), **options},
        "seed": seed,
        "fingerprint": dict(fingerprint),
    }
    stored: Event = json.loads(json.dumps(settings, default=_as_json))
    return stored


def _as_json(value: Any) -> Any:
    return str(value) if plain(value) is value else plain(value)


def new_header(settings: Event) -> Event:
    seed = secrets.randbelow(2**31) if settings["seed"] is None else settings["seed"]
    identity = {"event": "study", "format": FORMAT, "id": uuid.uuid4().hex, "time": time.time()}
    return {**identity, **settings, "seed": seed}


def check_same_study(header: Event, settings: Event, run_dir: Path) -> None:
    if differences := list(_differences(header, settings)):
        raise StudyMismatch(
            f"{run_dir} holds a study with other settings: {'; '.join(differences)}. Restore them "
            "to resume, or use a new run_dir; initial=load(old_run_dir).trials carries trials over."
        )


def _differences(old: Event, new: Event) -> Iterator[str]:
    for name in ("direction", "max_epochs", "strategy", "seed"):
        if old[name] != new[name] and not (name == "seed" and new[name] is None):
            yield f"{name} was {old[name]!r} and is now {new[name]!r}"
    for group, label in (("space", "parameter {!r} of the space"), ("fingerprint", "{}")):
        for name in old[group] | new[group]:
            before, now = (json.dumps(each[group].get(name), sort_keys=True) for each in (old, new))
            if name not in old[group]:
                yield f"{label.format(name)} is new"
            elif name not in new[group]:
                yield f"{label.format(name)} is gone"
            elif before != now:
                yield f"{label.format(name)} was {before} and is now {now}"
