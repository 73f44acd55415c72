"""A package's exports load on first use, so that an import pays only for what it needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_exports(
    package: str, exports: Mapping[str, Sequence[str]], subpackages: Sequence[str] = ()
) -> Callable[[str], Any]:
    """Return a module `__getattr__` that imports each exported name on first use.

    `exports` maps each submodule to the names that it provides.
    """

    def find(name: str) -> Any:
        if name in subpackages:
            return import_module(f"{package}.{name}")
        for submodule, names in exports.items():
            if name in names:
                return getattr(import_module(f"{package}.{submodule}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
