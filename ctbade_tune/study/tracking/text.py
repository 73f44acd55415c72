"""These functions make users' text safe for MLflow and for messages."""

from __future__ import annotations

import os
import re
import zlib

_LONGEST_KEY = 250
_LONGEST_VALUE = 6000
_MOST_NAMED = 20
# MLflow takes colons except on Windows.
_REFUSED_IN_KEYS = r"[^\w\-. /]|\.\." if os.name == "nt" else r"[^\w\-. /:]|\.\."
_USER_INFO = re.compile(r"(?<=://)[^\s/]*@|(?<=://)[^\s/:@]*:[^\s@]*@")
_SECRET_OPTION = re.compile(
    r"(?i)([?&;][\w.-]*(?:password|pwd|token|secret|key|sig)\w*=)[^\s&;'\"]+"
)


def without_credentials(text: str) -> str:
    """Return the text with `user:password@` and secret query values removed from every URI."""
    return _SECRET_OPTION.sub(r"\1***", _USER_INFO.sub("", text))


def mlflow_key(name: str) -> str:
    """Return the name if MLflow accepts it, or else a similar key that no other name shares."""
    # Keys may become paths in some stores, so slashes and dots must not lead anywhere.
    parts = re.sub(_REFUSED_IN_KEYS, "_", name).split("/")
    safe = "/".join("_" if part in ("", ".") else part for part in parts)
    if safe == name and len(name) <= _LONGEST_KEY:
        return name
    return f"{safe[: _LONGEST_KEY - 9]}-{zlib.crc32(name.encode(errors='replace')):08x}"


def mlflow_value(value: object) -> str:
    text = str(value).encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."


def describe_failure(error: Exception) -> str:
    first_line = f"{type(error).__name__}: {error}".strip().splitlines()[0]
    return without_credentials(first_line)[:300]


def some_of(names: list[str]) -> str:
    """Return the first few names joined by commas, with a count of the rest."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
