"""This module finds the values in `args` or `cfg` that a training function reads."""

from __future__ import annotations

import argparse
import dataclasses
import dis
import sys
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from pathlib import PurePath
from types import CodeType, SimpleNamespace
from typing import Any

_MOST_SETTINGS, _DEEPEST = 200, 6  # a larger container holds data


class AccessedNames:
    """This class collects the attributes and keys that some code reads and writes.

    A name that the code writes is its state rather than a setting, and tuned parameters count as
    written.
    """

    def __init__(self, codes: Iterable[CodeType], tuned: Collection[str]) -> None:
        self.read, self.written = set[str](), {name.replace("-", "_") for name in tuned}
        for code in (waiting := list(codes)):
            waiting += [const for const in code.co_consts if isinstance(const, CodeType)]
            self.read |= {
                *code.co_names,
                *(const for const in code.co_consts if isinstance(const, str)),
            }
            for step, following in pairwise(dis.get_instructions(code)):
                is_key = isinstance(step.argval, str) and step.opname == "LOAD_CONST"
                if step.opname == "STORE_ATTR" or (
                    is_key and following.opname in ("STORE_SUBSCR", "COPY")  # the latter in +=
                ):
                    self.written.add(step.argval)


def settings_in(
    thing: Any, accessed: AccessedNames, depth: int = 0
) -> Iterator[tuple[str, object]]:
    """Yield the name and value of each setting in `thing` that the code reads.

    If the code names no member of a nested group, it passes the group on, so every member counts.
    """
    members = _members(thing) if depth < _DEEPEST else {}
    named = {name: value for name, value in members.items() if name in accessed.read}
    for name, value in (named or (members if depth else {})).items():
        if name in accessed.written:
            continue
        if _is_plain(value):
            yield name, str(value)
        for inner, found in settings_in(value, accessed, depth + 1):
            yield f"{name}.{inner}", found


def _members(thing: Any) -> dict[str, Any]:
    omegaconf, kind = sys.modules.get("omegaconf"), type(thing)
    if omegaconf and issubclass(kind, omegaconf.DictConfig):
        thing = omegaconf.OmegaConf.to_container(thing)  # ${now:...} stays as it is written
    elif issubclass(kind, argparse.Namespace | SimpleNamespace):
        thing = vars(thing)
    elif dataclasses.is_dataclass(kind):  # One with slots has no `__dict__`.
        fields = {own.name: getattr(thing, own.name, None) for own in dataclasses.fields(thing)}
        thing = getattr(thing, "__dict__", fields)
    if type(thing) is not dict or len(thing) > _MOST_SETTINGS:
        return {}
    return {name: value for name, value in thing.items() if type(name) is str}


def _is_plain(value: object) -> bool:
    if type(value) in (list, tuple):
        items: Any = value
        return 0 < len(items) <= _MOST_SETTINGS and all(
            type(item) in (int, float, str) for item in items
        )
    return value is None or type(value) in (bool, int, float, str) or isinstance(value, PurePath)
