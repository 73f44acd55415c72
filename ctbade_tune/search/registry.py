"""Strategies by name. Any `Strategy` with a `name` in a file below this package is found."""

from __future__ import annotations

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path

from ctbade_tune.core.checks import check_among
from ctbade_tune.search.base import Strategy


@cache
def strategies() -> dict[str, type[Strategy]]:
    found = {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        for member in vars(import_module(module.name)).values():
            if isinstance(member, type) and issubclass(member, Strategy) and "name" in vars(member):
                found[member.name] = member
    return dict(sorted(found.items()))


def resolve(strategy: str | Strategy) -> Strategy:
    if isinstance(strategy, Strategy):
        return strategy
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise TypeError(f"strategy={strategy.__name__} is a class; write {strategy.__name__}()")
    check_among("strategy", strategy, strategies())
    return strategies()[strategy]()


def check_trades_off(strategy: Strategy, asked: str) -> None:
    if not strategy.trades_off:
        able = " or ".join(repr(name) for name, each in strategies().items() if each.trades_off)
        name = getattr(strategy, "name", type(strategy).__name__)
        raise ValueError(f"strategy {name!r} cannot search with {asked}; use {able}")
