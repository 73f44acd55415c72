"""The registry finds strategies by name: any `Strategy` below this package that has a `name`."""

from __future__ import annotations

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path

from ctbade_tune.core.checks import check_among
from ctbade_tune.search.base import Strategy


@cache
def strategies() -> dict[str, type[Strategy]]:
    """Return every strategy class by its name, in alphabetical order."""
    found = {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        for member in vars(import_module(module.name)).values():
            if isinstance(member, type) and issubclass(member, Strategy) and "name" in vars(member):
                found[member.name] = member
    return dict(sorted(found.items()))


def resolve(strategy: str | Strategy) -> Strategy:
    """Return the given strategy object, or the named strategy with its default settings."""
    if isinstance(strategy, Strategy):
        return strategy
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise TypeError(f"strategy={strategy.__name__} is a class; write {strategy.__name__}()")
    check_among("strategy", strategy, strategies())
    return strategies()[strategy]()


def check_trades_off(strategy: Strategy, asked: str) -> None:
    """Refuse a strategy that supports neither several objectives nor limits.

    `asked` names what the user asked for, for the error message.
    """
    if not strategy.trades_off:
        capable = " or ".join(repr(name) for name, kind in strategies().items() if kind.trades_off)
        name = getattr(strategy, "name", type(strategy).__name__)
        raise ValueError(f"strategy {name!r} cannot search with {asked}; use {capable}")
