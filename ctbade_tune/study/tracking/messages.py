"""The mirror's process sends these messages to the driver, as one JSON line each."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import TypeAlias, get_args


@dataclass(frozen=True)
class Connected:
    experiment_id: str


@dataclass(frozen=True)
class RunOpened:
    number: int
    run_id: str


@dataclass(frozen=True)
class Working:
    uploading: bool = False


@dataclass(frozen=True)
class CaughtUp:
    """MLflow has caught up with everything in the journal."""


@dataclass(frozen=True)
class Lost:
    """The store is up, but refused the items in `what`. Everything else is still logged."""

    what: list[str]
    reason: str


@dataclass(frozen=True)
class Outage:
    """The store cannot be reached. Nothing is lost: the mirror tries again."""

    reason: str
    repeated: bool  # one failure may be a restart, or another study creating the same store


@dataclass(frozen=True)
class Following:
    """Another process of a shared study runs the mirror, and logs this one's trials too."""


@dataclass(frozen=True)
class Done:
    pass


Message: TypeAlias = Connected | RunOpened | Working | CaughtUp | Lost | Outage | Following | Done
_KINDS = {kind.__name__: kind for kind in get_args(Message)}

STARTING_PATIENCE = 30.0  # the mirror imports MLflow, and may have to create the database
BRIEF_PATIENCE = 2.0  # for a trial's run, and after Ctrl-C


def patience_after(message: Message) -> float:
    """Return the seconds of silence after which a closing study stops waiting for the mirror."""
    match message:
        case Working(uploading=True):
            return 120.0
        case Following():  # The mirror is about to be handed over, and has yet to import MLflow.
            return STARTING_PATIENCE
        case Outage(repeated=True):
            return 2 * BRIEF_PATIENCE
    return 10.0


def encode(message: Message) -> str:
    return json.dumps([type(message).__name__, asdict(message)])


def decode(line: bytes) -> Message:
    kind, fields = json.loads(line)
    message: Message = _KINDS[kind](**fields)
    return message
