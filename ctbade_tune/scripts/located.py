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
_EXPONENT = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)[eE][-+]?\d+")
_NO_NUMBER = re.compile(r"[^:]*+:.*|[-+]?0\d+")
_QUOTED_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d+)?")
_YES_OR_NO = "yes", "no", "on", "off"
MOST_BYTES, MOST_LEVELS, MOST_VALUES = 500_000, 100, 100_000


class _LimitError(yaml.YAMLError):
    def __init__(self, problem: str, mark: Any) -> None:
        self.problem, self.problem_mark = problem, mark


class _Loader(yaml.SafeLoader):
    """This loader reads 1e-4 as a number, and 1:30, 010 and dates as text.

    It counts the values and levels as they would be with every alias written out.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._level = self._values = self._deepest = 0
        self._sizes: dict[int, tuple[int, int]] = {}  # each node's values and levels, by its id

    def compose_node(self, parent: Any, index: Any) -> Any:
        peek: Any = self.peek_event  # Its type stubs do not annotate it.
        mark, is_alias = peek().start_mark, isinstance(peek(), yaml.AliasEvent)
        before, deepest = self._values, self._deepest
        self._level += 1
        self._values, self._deepest = before + 1, self._level
        self._check_limits(mark)
        node = super().compose_node(parent, index)
        if is_alias:
            values, levels = self._sizes.get(id(node), (MOST_VALUES, 0))  # It may hold itself.
            self._values, self._deepest = before + values, self._level + levels
            self._check_limits(mark)
        self._sizes[id(node)] = self._values - before, self._deepest - self._level
        self._level, self._deepest = self._level - 1, max(self._deepest, deepest)
        return node

    def _check_limits(self, mark: Any) -> None:
        if self._deepest > MOST_LEVELS:
            raise _LimitError(f"it nests over {MOST_LEVELS} levels deep; flatten it", mark)
        if self._values > MOST_VALUES:
            problem = f"it has over {MOST_VALUES:,} values, with its aliases written out; use fewer"
            raise _LimitError(problem, mark)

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
        except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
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
        if isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value) and len(value) < 100:
            value = int(value) if value.lstrip("+-").isdecimal() else float(value)
        if not is_number(value) or not abs(value) < 1e300:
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

    @property
    def bare_text(self) -> str:
        """This is the value as it was written if it is a scalar without quotes, and else ""."""
        is_bare = isinstance(self.node, yaml.ScalarNode) and self.node.style is None
        return str(self.node.value) if is_bare else ""

    @property
    def is_yes_or_no(self) -> bool:
        return self.node.tag == f"{_TAG}bool" and self.bare_text.lower() in _YES_OR_NO

    def touches(self, later: Entry) -> bool:
        """Return whether both are bare scalars, with only a comma between them."""
        gap = later.node.start_mark.index - self.node.end_mark.index
        return bool(gap == 1 and self.bare_text and later.bare_text)

    def as_list(self) -> list[Entry]:
        return self.items() if self.is_list else [self]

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
                for source in entry.as_list():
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
        if path.is_file() and (size := path.stat().st_size) > MOST_BYTES:
            raise DataError(
                f"{path} has {size:,} bytes, and a sweep file may have {MOST_BYTES:,}; give ranges "
                "in place of long lists"
            )
        # Text pasted from a web page is often indented by no-break spaces.
        text = read_text(path, None)[0].replace("\N{NO-BREAK SPACE}", " ")
        # A closing `---` begins another document, which is empty.
        nodes = [node for node in yaml.compose_all(text, _Loader) if node.value != ""]
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}; give a sweep file") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where, problem = f", line {mark.line + 1}" if mark else "", getattr(error, "problem", error)
        if isinstance(error, _LimitError):
            raise DataError(f"{path}{where}: {problem}") from None
        raise DataError(
            f"{path}{where}: it is not YAML ({problem}); indent by spaces, and quote text that has "
            "braces or colons"
        ) from None
    if not nodes:
        raise DataError(f"{path} is empty; it needs `metric` and `parameters`")
    if len(nodes) > 1:
        line = nodes[1].start_mark.line + 1
        raise DataError(f"{path}, line {line}: a second document begins; remove the `---` above it")
    return Entry(path, "", 1, nodes[0])
