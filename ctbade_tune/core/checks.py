"""These functions check arguments, so that errors are worded the same everywhere."""

from __future__ import annotations

import inspect
from collections.abc import Collection
from difflib import get_close_matches

from ctbade_tune.core.parameters import is_number, is_whole


def check_whole(name: str, value: int | None, least: int = 1) -> None:
    """Raise ValueError unless `value` is None or an integer of at least `least`."""
    if value is not None and not (is_whole(value) and value >= least):
        raise ValueError(f"{name}={value!r} must be an integer of at least {least}")


def check_seconds(name: str, value: float | None) -> None:
    if value is not None and not (is_number(value) and value > 0):
        raise ValueError(f"{name}={value!r} must be a number of seconds above 0")


def check_between(name: str, value: float, low: float, high: float) -> None:
    if not (is_number(value) and low <= value <= high):
        raise ValueError(f"{name}={value!r} must be a number from {low} to {high}")


def check_among(name: str, value: object, allowed: Collection[str]) -> None:
    """Raise ValueError unless `value` is in `allowed`, suggesting the closest spelling."""
    if not isinstance(value, str) or value not in allowed:
        close = get_close_matches(str(value).lower(), list(allowed), n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"unknown {name} {value!r}{hint}; use one of {', '.join(allowed)}")


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise ValueError(f"{name}={value!r} must be True or False")


def check_function(name: str, value: object, argument: str) -> None:
    """Raise TypeError unless `value` is None or can be called with one argument.

    `argument` is what the error message calls that argument.
    """
    if value is None:
        return
    try:
        inspect.signature(value).bind(None)  # type: ignore[arg-type]
    except ValueError:  # built-in functions may have no signature
        return
    except TypeError:
        raise TypeError(
            f"{name}={value!r:.200} must be a function of one argument: lambda {argument}: ..."
        ) from None


def missing_extra(extra: str, purpose: str) -> ImportError:
    """Return the error to raise when `purpose` needs an extra that is not installed."""
    return ImportError(
        f"{purpose} needs the {extra!r} extra: run pip install '.[{extra}]' in the ctbade_tune "
        "checkout"
    )
