"""This module reads YAML and keeps each value's line number, so that an error can name it."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from ctbade_tune.core.parameters import is_number
from ctbade_tune.errors import DataError
from ctbade_tune.text_files import read_text

_TAG = "tag:yaml.org,2002:"
# YAML 1.1 takes 1e-4 for text, 1:30 for 90, and 010 for 8.
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")
_NO_NUMBER = re.compile(r".*:.*|[-+]?0\d+")


class _Loader(yaml.SafeLoader):
    """This loader reads 1e-4 as a number, and 1:30, 010 and dates as text."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        usual: Any = super().resolve  # Only some releases of its type stubs annotate this.
        tag = usual(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0]:
            return tag
        if _EXPONENT.fullmatch(value):
            return f"{_TAG}float"
        is_text = _NO_NUMBER.fullmatch(value) or tag in (f"{_TAG}timestamp", f"{_TAG}value")
        return f"{_TAG}str" if is_text else tag


@dataclass(frozen=True)
class Entry:
    """An entry is one value of a YAML file, with its name and line."""

    path: Path
    name: str  # the dotted path of keys that leads to it
    line: int
    node: yaml.Node

    def error(self, problem: str) -> DataError:
        """Return an error that names the file, line and key, for the caller to raise."""
        about = f"{self.name}: " if self.name else ""
        return DataError(f"{self.path}, line {self.line}: {about}{problem}")

    @property
    def value(self) -> Any:
        try:
            return _Loader("").construct_object(self.node, deep=True)
        except (yaml.YAMLError, ValueError) as error:
            raise self.error(f"{getattr(error, 'problem', error)}; use plain values") from None

    @property
    def text(self) -> str:
        """This is the value as it was written, even if it looks like a number or a boolean."""
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error("it must be one piece of text; quote it if it has brackets or colons")
        return str(self.node.value)

    @property
    def number(self) -> Any:
        value = self.value
        if isinstance(value, str) and _EXPONENT.fullmatch(value):  # quoted, to please YAML 1.1
            return float(value)
        if not is_number(value):
            raise self.error(f"{value!r:.80} must be a number")
        return value

    @property
    def count(self) -> int:
        if (number := self.number) < 1 or number % 1:
            raise self.error(f"{number!r} must be a whole number of at least 1")
        return int(number)

    def one_of(self, allowed: Collection[str]) -> str:
        if self.text not in allowed:
            raise self.error(_unknown(self.text, allowed))
        return self.text

    @property
    def is_list(self) -> bool:
        return isinstance(self.node, yaml.SequenceNode)

    def items(self) -> list[Entry]:
        if not (self.is_list and self.node.value):
            raise self.error("it must be a list of one value or more, as in [a, b]")
        return [Entry(self.path, self.name, n.start_mark.line + 1, n) for n in self.node.value]

    def keys(self, allowed: Collection[str] | None = None) -> dict[str, Entry]:
        """Return a mapping's entries by key, with `<<` merges applied.

        A repeated key is an error, and so is one that is not in `allowed`, if that is given.
        """
        if not isinstance(self.node, yaml.MappingNode):
            example = f", among {', '.join(allowed)}" if allowed else ""
            raise self.error(f"it must hold `key: value` pairs{example}")
        merged, own = dict[str, Entry](), dict[str, Entry]()
        for key, node in self.node.value:
            word, line = str(key.value), key.start_mark.line + 1
            entry = Entry(self.path, f"{self.name}.{word}".lstrip("."), line, node)
            if key.tag == f"{_TAG}merge":
                for source in entry.items() if entry.is_list else [entry]:
                    merged = source.keys(allowed) | merged
            elif word in own:
                raise entry.error(f"it is also on line {own[word].line}; keep one")
            elif allowed is not None and word not in allowed:
                raise entry.error(_unknown(word, allowed))
            else:
                own[word] = entry
        return merged | own


def _unknown(word: str, allowed: Collection[str]) -> str:
    """Return the message for an unknown word, with the closest allowed one as a hint."""
    close = get_close_matches(word.lower(), list(allowed), n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"{word!r} is unknown{hint}; use one of {', '.join(allowed)}"


def read_yaml(path: Path) -> Entry:
    """Return the file's root entry."""
    try:
        # Text pasted from a web page is often indented by no-break spaces.
        text = read_text(path, None)[0].replace("\N{NO-BREAK SPACE}", " ")
        node = yaml.compose(text, _Loader)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}; give a sweep file") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where, problem = f", line {mark.line + 1}" if mark else "", getattr(error, "problem", error)
        raise DataError(
            f"{path}{where}: it is not YAML ({problem}); indent by spaces, and quote text that has "
            "braces or colons"
        ) from None
    if node is None:
        raise DataError(f"{path} is empty; it needs `metric` and `parameters`")
    return Entry(path, "", 1, node)
