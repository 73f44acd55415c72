"""A direction says whether to minimize or maximize, for one objective or several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from ctbade_tune.core.checks import check_among

Direction: TypeAlias = Literal["minimize", "maximize"]
Directions: TypeAlias = Direction | Mapping[str, Direction]

# A value times its direction's sign is a loss.
SIGNS = {"minimize": 1, "maximize": -1}
_MOST_OBJECTIVES = 4


def check_direction(direction: Any) -> None:
    """Raise ValueError unless given one direction, or a dict of two to four named ones."""
    if isinstance(direction, list | tuple):
        raise ValueError(
            f"direction={direction!r:.200} names no objectives; give a dict such as "
            "{'auc': 'maximize', 'ms': 'minimize'}, and return a dict with those keys"
        )
    if not isinstance(direction, Mapping):
        return check_among("direction", direction, SIGNS)
    for name, named_direction in direction.items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"direction needs the names of objectives as its keys, got {name!r}")
        check_among(f"direction of {name!r},", named_direction, SIGNS)
    if not 2 <= len(direction) <= _MOST_OBJECTIVES:
        cure = "For one, give 'minimize' or 'maximize' and return a number"
        cure = cure if len(direction) < 2 else "Make the others limits="
        raise ValueError(
            f"direction={dict(direction)!r:.200} must name 2 to {_MOST_OBJECTIVES} objectives, and "
            f"names {len(direction)}. {cure}"
        )
    return None
