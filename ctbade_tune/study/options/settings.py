"""A study is defined by its settings, which a resuming call must match."""

from __future__ import annotations

import json
import secrets
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ctbade_tune.errors import StudyMismatch
from ctbade_tune.study.storage.journal import FORMAT, Event

Fingerprint = str | Mapping[str, Any]


def new_header(settings: Event) -> Event:
    """Return the journal's first event for a new study, drawing a seed if none is given."""
    seed = secrets.randbelow(2**31) if settings["seed"] is None else settings["seed"]
    identity = {"event": "study", "format": FORMAT, "id": uuid.uuid4().hex, "time": time.time()}
    # A resume upgrades `format`. `first_format` never changes, and so tells which defaults the
    # study began with.
    return {**identity, "first_format": FORMAT, **settings, "seed": seed}


def check_same_study(header: Event, settings: Event, run_dir: Path) -> None:
    if differences := list(_differences(header, settings)):
        cure = "Restore them to resume"
        if all(text.startswith("parameter ") for text in differences):
            cure += ", go on in the new space with change_space=True (--change-space)"
        raise StudyMismatch(
            f"{run_dir} holds a study with other settings: {'; '.join(differences)}. {cure}, or "
            f"use a new run_dir with learn_from={str(run_dir)!r} (--learn-from), so that the old "
            "trials guide the search."
        )


def _differences(old: Event, new: Event) -> Iterator[str]:
    for name in ("direction", "max_epochs", "strategy", "seed"):
        if old[name] != new[name] and not (name == "seed" and new[name] is None):
            yield f"{name} was {old[name]!r} and is now {new[name]!r}"
    # The order matters, since the stored values and curves are those of the first objective.
    directions = old["direction"], new["direction"]
    if isinstance(directions[0], dict) and directions[0] == directions[1]:
        was, is_now = (next(iter(direction)) for direction in directions)
        if was != is_now:
            yield f"the first objective of direction was {was!r} and is now {is_now!r}"
    for group, label in (("space", "parameter {!r} of the space"), ("fingerprint", "{}")):
        for name in old[group] | new[group]:
            before, now = (
                json.dumps(settings[group].get(name), sort_keys=True) for settings in (old, new)
            )
            if name not in old[group]:
                yield f"{label.format(name)} is new"
            elif name not in new[group]:
                yield f"{label.format(name)} is gone"
            elif before != now:
                yield f"{label.format(name)} was {before} and is now {now}"
