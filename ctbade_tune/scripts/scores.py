"""This module finds named numbers in a line of a script's output."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ctbade_tune.errors import TrialFailed

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
# This matches what follows a name, such as `=0.9` or `': tensor(0.9)`. It does not match the start
# of 45/50, 0,9 or 1.2.3.
_VALUE = rf"""['"]?\s*[=:]\s*['"\[]?(?:[\w.]+\(\[?)?((?i:{_NUMBER}))(?!\w|[./,:]\d)"""
_ANY_NAME = re.compile(rf"(?<![\w./@-])((?:(?i:best) )?[^\W\d][\w./@-]*){_VALUE}")
_RUNNING_BEST = re.compile(r"(?i)best|max|min|highest|lowest")
_SPLIT = re.compile(r"(?i)train(ing)?|val(id|idation)?|eval|dev|test")
_EPOCH = re.compile(r"""(?i)(?<![\w/.-])(?<!best )epoch['"]?[\s:=#\[(]*(\d+(?:\.\d+)?)""")
_MOST_NAMES = 40


def compiled(pattern: str) -> re.Pattern[str]:
    """Return the user's pattern compiled, or refuse it unless it has exactly one group."""
    try:
        found = re.compile(pattern)
    except re.error as error:
        raise ValueError(f"the pattern {pattern!r} is no regular expression: {error}") from None
    if found.groups != 1:
        raise ValueError(
            f"the pattern {pattern!r} needs one group, around the number, as in 'Acc (\\S+)'"
        )
    return found


def epoch_in(text: str) -> int | None:
    """Return the epoch that the line names, or None. A fraction is rounded up."""
    return math.ceil(float(found[1])) if (found := _EPOCH.search(text)) else None


class ScoreReader:
    """The reader extracts the wanted scores from lines of output and from logged metrics.

    `wanted` maps each name to the user's pattern for it, or to None to search for the name itself.
    """

    def __init__(self, wanted: Mapping[str, str | None]) -> None:
        self._patterns = {name: compiled(text) for name, text in wanted.items() if text}
        self._named = {
            name: re.compile(rf"(?:(\w+) +)?(?<![\w./@-]){re.escape(name)}{_VALUE}")
            for name, text in wanted.items()
            if not text
        }
        self.seen: dict[str, None] = {}  # the names seen, to suggest if a wanted one never appears

    def in_line(self, text: str) -> dict[str, float]:
        """Return the wanted scores in a line of plain text or JSON."""
        record = _json_in(text)
        found = self._by_name(text) if record is None else self.among(dict(_numbers(record)))
        for name, pattern in self._patterns.items():
            for number in pattern.findall(text):
                with suppress(ValueError):
                    found[name] = float(number.rstrip("%,;"))
        return found

    def among(self, numbers: Mapping[str, float]) -> dict[str, float]:
        """Return the wanted scores among these named numbers.

        A nested name may be written with dots or slashes, and its outer keys may be left out.
        """
        self._remember_names(list(numbers))
        found = {}
        for name in self._named:
            ending = f".{name.replace('/', '.')}"
            keys = [key for key in numbers if f".{key.replace('/', '.')}".endswith(ending)]
            keys = [k for k in keys if not _is_qualified(k[: -len(name)])]
            if name in numbers or len(keys) == 1:
                found[name] = numbers[name if name in numbers else keys[0]]
        return found

    def _by_name(self, text: str) -> dict[str, float]:
        text = text[:5000]
        if len(self.seen) < _MOST_NAMES:
            self._remember_names([name for name, _ in _ANY_NAME.findall(text)])
        found = {}
        for name, pattern in self._named.items():
            hits = [hit for hit in pattern.findall(text) if not _RUNNING_BEST.fullmatch(hit[0])]
            kinds = {word: None for word, _ in hits if _SPLIT.fullmatch(word)}
            if len(kinds) > 1:
                raise TrialFailed(
                    f"{name!r} stands several times in the line {text!r:.200}; name the metric "
                    f"{' or '.join(repr(f'{word} {name}') for word in kinds)}",
                    misuse=True,
                )
            if hits:
                found[name] = float(hits[-1][1])
        return found

    def _remember_names(self, names: list[str]) -> None:
        self.seen |= dict.fromkeys(names[: max(_MOST_NAMES - len(self.seen), 0)])


def _is_qualified(prefix: str) -> bool:
    """Return whether these outer keys make it a different metric, as in best.acc or train/acc."""
    return any(
        _RUNNING_BEST.match(part) or _SPLIT.fullmatch(part) for part in re.split("[./]", prefix)
    )


def _json_in(text: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        if text.lstrip().startswith("{"):
            return dict(json.loads(text))
    return None


def _numbers(record: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, float]]:
    """Yield each number in a nested record, with its dotted name."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _numbers(value, f"{above}{key}.")
        elif isinstance(value, int | float | str) and not isinstance(value, bool):
            with suppress(ValueError, OverflowError):
                yield above + key, float(value)
