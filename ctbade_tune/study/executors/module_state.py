"""This module copies to workers what a script has set in the user's own modules.

An example is `config.LR = 3` after `import config`. Only small, plain values are copied. A worker
gets anything else by importing the module itself.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import linecache
import pickle
import sys
from argparse import Namespace
from contextlib import suppress
from enum import Enum
from pathlib import PurePath
from types import ModuleType, SimpleNamespace
from typing import Any

from ctbade_tune.study.diagnostics.user_code import is_users_file

_SCALARS = (type(None), bool, int, float, str, PurePath, Enum)
_MOST_VALUES = 2000  # in one variable

# A place is the name of a class in the module, or "" for the module itself, and a name in it.
_Place = tuple[str, str]
# A state holds the plain values, and a summary of each of the other values.
_State = tuple[dict[_Place, Any], dict[_Place, object]]


def read_all() -> dict[str, bytes]:
    """Return the pickled state of each of the user's imported modules, by name."""
    states = {}
    for name, module in list(sys.modules.items()):
        path = vars(module).get("__file__") if type(module) is ModuleType else None
        if path and path.endswith(".py") and is_users_file(path) and not name.startswith("__"):
            with suppress(Exception):  # on failure, the worker keeps the module as imported
                states[name] = pickle.dumps(_read(module, path))
    return states


def _read(module: ModuleType, path: str) -> _State:
    computed = _computed_names("".join(linecache.getlines(path)))
    plain, others = {}, {}
    for place, value in _variables(module).items():
        if not _is_plain(value):
            others[place] = _summary(value)
        # A value computed on import may differ between processes, such as the number of GPUs.
        elif not (isinstance(value, _SCALARS) and place[1] in computed):
            plain[place] = value
    return plain, others


def write(module: ModuleType, state: _State) -> None:
    """Set the module's plain variables to the driver's values, if its other variables match."""
    plain, others = state
    here = _variables(module)
    # If the driver has loaded something that cannot be copied, copy nothing: a copied flag might
    # claim that it is loaded here too.
    if any(_summary(here.get(place)) != summary for place, summary in others.items()):
        return
    for (owner, name), value in plain.items():
        old: Any = here.get((owner, name))
        if type(old) is type(value) and old == value:
            continue
        if type(old) is type(value) and isinstance(value, dict | list | set):
            old.clear()  # in place, since other modules may have imported the object
            old.extend(value) if isinstance(old, list) else old.update(value)
        elif type(old) is type(value) and _is_record(value):
            vars(old).update(vars(value))
        else:
            setattr(getattr(module, owner) if owner else module, name, value)


def _variables(module: ModuleType) -> dict[_Place, Any]:
    scopes = {"": vars(module)} | {
        name: dict(vars(member))
        for name, member in vars(module).items()
        if type(member) is type and member.__module__ == module.__name__
    }
    return {
        (owner, name): value
        for owner, scope in scopes.items()
        for name, value in scope.items()
        if not name.startswith("__") and type(value) is not ModuleType
    }


def _is_record(value: object) -> bool:
    kind = type(value)
    return kind in (Namespace, SimpleNamespace) or (
        dataclasses.is_dataclass(kind)
        and kind.__module__ != "__main__"
        and hasattr(value, "__dict__")
    )


def _is_plain(value: object) -> bool:
    waiting = [value]
    for count, item in enumerate(waiting):
        if type(item) in (dict, list, tuple, set):
            items: Any = item
            if count + len(items) > _MOST_VALUES:
                return False
            waiting += [*items, *items.values()] if type(item) is dict else items
        elif _is_record(item):
            waiting.append(vars(item))
        elif not issubclass(type(item), _SCALARS) or type(item).__module__ == "__main__":
            return False
    return True


def _summary(value: Any) -> object:
    """Return the value's type name and length, to compare values that cannot be copied."""
    return type(value).__name__, len(value) if type(value) in (dict, list, set) else None


@functools.lru_cache(256)
def _computed_names(source: str) -> set[str]:
    """Return the names that importing this source assigns from a call or a subscript."""
    names, waiting = set(), list[ast.AST](ast.parse(source).body)
    for node in waiting:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            parts = list(ast.walk(node))
            if any(
                isinstance(part, ast.Call | ast.Subscript)
                for part in ast.walk(node.value or ast.Pass())
            ):
                names |= {
                    part.id
                    for part in parts
                    if isinstance(part, ast.Name) and type(part.ctx) is ast.Store
                }
        elif not isinstance(node, ast.FunctionDef):
            waiting += ast.iter_child_nodes(node)
    return names
