"""This module digests the user's code behind a training function, to detect edits.

Digests are of bytecode. Comments and layout then do not count, notebooks need no source file, and
a file that was edited after its import does not pass for the code that runs.

The code is the function, the user's functions and classes that it names, and the literal numbers
that they use. Installed libraries do not count, and nothing is compared across Python versions.
"""

from __future__ import annotations

import ast
import dis
import functools
import hashlib
import linecache
import os
import sys
import sysconfig
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, cast

from ctbade_tune.study.diagnostics.user_settings import AccessedNames, settings_in
from ctbade_tune.study.storage.state import Digests

_OUR_FOLDER = str(Path(__file__).parents[2]) + os.sep
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_LAYOUT_ONLY = {"NOP", "EXTENDED_ARG", "RESUME"}
_MOST_MEMBERS = 100  # a larger container holds data, and not a choice of models
_MOST_OBJECTS = 5000


def is_users_file(path: str | None) -> bool:
    """Return whether a source file is the user's: neither installed nor part of this library.

    Code from a notebook or `python -c` has no file, and counts as the user's.
    """
    if path is None:
        return True
    installed = "site-packages" in path or "dist-packages" in path
    return not (installed or path.startswith((_OUR_FOLDER, _STANDARD_LIBRARY)))


def digests(train: object, tuned: Collection[str] = ()) -> Digests:
    """Return digests of the function, the user's code that it names, and their constants.

    The settings that this code reads are digested too, apart from the `tuned` ones.
    """
    reached = list(_reachable_objects(train))
    functions = [(path, thing) for path, thing, is_code in reached if is_code]
    # A dataclass's generated methods write every field, which does not make them state.
    codes = [function.__code__ for _, function in functions]
    accessed = AccessedNames([code for code in codes if not _is_generated(code)], tuned)
    found = {
        f"{path}.{name}": value
        for path, thing, _ in reached
        for name, value in settings_in(thing, accessed)
    }
    for path, function in functions:
        # The defaults of an inner function are often variables.
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        numbers = [default for default in defaults if type(default) in (int, float)]
        found[path] = _instructions(function.__code__), "<" in function.__qualname__ or numbers
        written = _constants_in("".join(linecache.getlines(function.__code__.co_filename)))
        for name in _names(function.__code__):
            value = function.__globals__.get(name)
            # A value that the program has set since, such as a counter or an argument, is not code.
            if name in written and type(value) is type(written[name]) and value == written[name]:
                found[f"{path} > {name}"] = value
    version = "{}.{}".format(*sys.version_info)  # bytecode compares within one version only
    return {
        f"{version} {path}": hashlib.sha256(ascii(content).encode()).hexdigest()[:12]
        for path, content in found.items()
    }


def _is_generated(code: CodeType) -> bool:
    return code.co_qualname.startswith("__create_fn__")


def changed_pieces(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Return the names of the pieces of code whose digests differ.

    A piece that only one side has is not a change in itself, since its caller would differ too.
    """
    changed = [path for path in new if old.get(path, new[path]) != new[path]]
    return list(dict.fromkeys(path.split(" ", 1)[1].rpartition(" > ")[2] for path in changed))


def _entry_function(train: Any) -> Any:
    while isinstance(train, functools.partial | MethodType):
        train = train.func if isinstance(train, functools.partial) else train.__func__
    return train if isinstance(train, FunctionType) else type(train).__call__


def _reachable_objects(train: object) -> Iterator[tuple[str, Any, bool]]:
    """Yield (path, object, whether it is a user's function) for everything `train` reaches.

    The search is breadth first, so that each object is found by its shortest path. It runs none of
    the user's code.
    """
    entry = _entry_function(train)
    waiting = deque([("the function", entry), ("the function", train)])
    seen: dict[int, object] = {}
    while waiting and len(seen) < _MOST_OBJECTS:
        path, thing = waiting.popleft()
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        members = _members(thing)
        # Skip a function that calls `tune`, such as a sibling method. It holds the budget, which
        # may change on a resume.
        if type(thing) is FunctionType and thing is not entry and "tune" in thing.__code__.co_names:
            continue
        is_code = type(thing) is FunctionType and (
            is_users_file(thing.__globals__.get("__file__"))
            or (thing is entry and not hasattr(thing, "__wrapped__"))
        )
        yield path, thing, is_code
        if is_code:
            members |= _referred_to(cast(FunctionType, thing))
        waiting += [(f"{path} > {name}", member) for name, member in members.items()]


def _members(thing: Any) -> dict[str, Any]:
    """Return the members of an object that may hold more of the user's code, by name."""
    kind = type(thing)
    if kind is functools.partial:
        given = {
            f"argument {index}": argument
            for index, argument in enumerate(thing.args)
            if not callable(argument)
        }
        return {"func": thing.func, **thing.keywords, **_members(thing.args), **given}
    if kind is MethodType:
        return {thing.__func__.__name__: thing.__func__, "self": thing.__self__}
    if kind is property:
        return {"get": thing.fget}
    if kind in (staticmethod, classmethod):
        return {"function": thing.__func__}
    if kind in (dict, list, tuple):
        items = thing.items() if kind is dict else enumerate(thing)
        few = len(thing) <= _MOST_MEMBERS
        return (
            {
                f"[{key!r}]": item
                for key, item in items
                if type(key) in (str, int) and callable(item)
            }
            if few
            else {}
        )
    if issubclass(kind, type):
        bases = {base.__name__: base for base in thing.__bases__}
        return {**vars(thing), **bases} if _is_users_class(thing) else {}
    try:
        attributes = dict(object.__getattribute__(thing, "__dict__"))
    except (AttributeError, TypeError):
        attributes = {}
    if _is_users_class(kind):
        return {kind.__name__: kind, **attributes}
    return {"function": attributes["__wrapped__"]} if "__wrapped__" in attributes else {}


def _is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    path = getattr(module, "__file__", None)
    return is_users_file(path) if path else kind.__module__ == "__main__"


def _referred_to(function: FunctionType) -> dict[str, Any]:
    """Return the globals, closure variables and module attributes that a function names."""
    names = _names(function.__code__)
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    # Modules that the function imports by itself count once they are loaded.
    modules = [*found.items(), *((name, sys.modules.get(name)) for name in names)]
    for prefix, module in modules:
        if type(module) is ModuleType and prefix.count(".") < 4:
            inside = vars(module)
            if inside.get("__file__") and is_users_file(inside["__file__"]):
                used = {f"{prefix}.{name}": inside[name] for name in names if name in inside}
                found |= used
                modules += used.items()
    return found


def _names(code: CodeType) -> list[str]:
    inner = [nested for nested in code.co_consts if isinstance(nested, CodeType)]
    return sorted({*code.co_names, *(name for nested in inner for name in _names(nested))})


def _instructions(code: CodeType) -> list[tuple[str, object]]:
    """Return the code's instructions, in a form that ignores layout and local names."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT_ONLY]
    offsets = [step.offset for step in steps]

    def operand(step: dis.Instruction) -> object:
        if step.opcode in dis.hasjrel:
            return bisect_left(offsets, step.argval)
        if step.opcode in dis.haslocal:
            return step.arg  # a variable's name changes nothing
        value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(value, CodeType):
            return _instructions(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value

    return [(step.opname, operand(step)) for step in steps]


@functools.lru_cache(8)
def _constants_in(source: str) -> dict[str, Any]:
    """Return the numbers that a file's top level assigns as literals, such as EPOCHS = 10."""
    found = {}
    with suppress(SyntaxError, ValueError):
        for statement in ast.parse(source).body:
            match statement:
                case ast.Assign(
                    [ast.Name(name)], ast.Constant(int() | float() as value)
                ) | ast.AnnAssign(ast.Name(name), _, ast.Constant(int() | float() as value)):
                    found[name] = value
    return found
