"""Advice spells an option as its reader would type it: as a keyword, or as a flag."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_is_command = ContextVar("is_command", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """Spell options as flags within this block, which runs a command."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def option_name(keyword: str) -> str:
    """Return an option without a value, such as `image_root=` or `--image-root`."""
    return flag_of(keyword) if _is_command.get() else f"{keyword}="


def option(whole: Mapping[str, Any] | None = None, /, **keywords: Any) -> str:
    """Return these options as they are typed.

    A repeated flag adds to the earlier ones, but a keyword's dict replaces the earlier one. So a
    keyword is spelt with its value in `whole`, if that has one.
    """
    if _is_command.get():
        return shlex.join(
            word for name, value in keywords.items() for word in words_of(name, value)
        )
    return ", ".join(f"{name}={(whole or {}).get(name, own)!r}" for name, own in keywords.items())


def quoted_path(path: Path) -> str:
    """Return a path as it is typed, and relative if it lies in the working folder."""
    text = str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    return shlex.quote(text) if _is_command.get() else repr(text)


def flag_of(keyword: str) -> str:
    return "--column" if keyword == "columns" else f"--{keyword.replace('_', '-')}"


def words_of(keyword: str, value: Any) -> list[str]:
    """Return the command's words that stand for a keyword's value."""
    flag = flag_of(keyword)
    if value is True:
        return [flag]
    if keyword == "join":
        texts = [f"{file}:{key}" if key else str(file) for file, key in value.items()]
    elif isinstance(value, Mapping):
        texts = [
            f"{name}={own}"
            for name, given in value.items()
            for own in (given if isinstance(given, list | tuple) else [given])
        ]
    elif isinstance(value, list | tuple):
        texts = [",".join(map(str, value))]
    else:
        texts = ["none" if value is False else str(value)]
    # argparse would take a value that begins with a dash for a flag.
    return [
        word for text in texts for word in ([f"{flag}={text}"] if text[:1] == "-" else [flag, text])
    ]
