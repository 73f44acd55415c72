"""This module finds the wanted scores in a record of named numbers, from any structured log."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ctbade_tune.scripts.reading.names import BEST_WORDS, SPLITS, Name, parse_name
from ctbade_tune.scripts.reading.scores import (
    STREAMS,
    Evidence,
    Found,
    Origin,
    Score,
    Wanted,
    epoch_of,
)

_EPOCH = re.compile(r"(?i)(train(er)?[./]|current_)?epoch")
_STEP = re.compile(r"(?i)(train(er)?[./])?(global_)?(step|iter|iteration)")
_PAIR = re.compile(r'"([^"]{1,300})": *(?:\w+\()?"?([-+.\w]+)')
_DEEPEST, _LONGEST_KEY = 20, 300


class RecordReader:
    """This reader matches a record's keys with the wanted names.

    A nested name may be written with dots or slashes, and its outer keys may be left out.
    """

    def __init__(self, wanted: Sequence[Wanted], evidence: Evidence) -> None:
        self._names = [metric.name for metric in wanted if not metric.pattern]
        self._first, self._evidence = wanted[0].name, evidence

    def wants_any(self, keys: Iterable[str]) -> bool:
        """Return whether any of these keys could be a wanted metric, and remember them."""
        keys = [key for key in keys if len(key) <= _LONGEST_KEY]
        for key in keys:
            self._evidence.note_name(key)
        return any(
            _split_of(name, key, name.split) is not None for name in self._names for key in keys
        )

    def read(
        self,
        record: Mapping[str, Any],
        source: str,
        place: str = "",
        split: str = "",
        is_summary: bool = False,
    ) -> Iterator[Found]:
        """Yield the wanted scores. `split` is the one that the record's file or folder names."""
        numbers: dict[str, float] = {}
        for key, value in _flattened(record):
            try:
                numbers[key] = float(value)
            except (ValueError, OverflowError):
                split = SPLITS.get(str(value).lower(), split)
        for key, value in numbers.items():
            self._note(key, value)
        hits = [
            (name, key, own)
            for name in self._names
            for key in numbers
            if (own := _split_of(name, key, split)) is not None
        ]
        if not hits:
            return
        epoch, step = (
            next((numbers[key] for key in numbers if kind.fullmatch(key)), None)
            for kind in (_EPOCH, _STEP)
        )
        # A table with neither may well have a row for each image or class.
        is_table = place not in ("", *STREAMS) and epoch is None and step is None
        for name, key, own in hits:
            is_exact = key.replace("/", ".") == name.text.replace("/", ".")
            is_doubtful = is_table or not (is_exact or own)
            shown = {"epoch": epoch, "step": step, key: numbers[key]}
            text = ", ".join(f"{k}: {v:.10g}" for k, v in shown.items() if v is not None)
            score = Score(numbers[key], text, epoch_of(epoch), step=step, is_summary=is_summary)
            yield Found(
                name.text, Origin(source, place, key, own, "any", is_exact, is_doubtful), score
            )

    def _note(self, key: str, value: float) -> None:
        name, evidence = parse_name(key), self._evidence
        evidence.note_name(key)
        if name.words == self._first.words and name.split == "val":
            evidence.validation_name = key
        elif name.words - self._first.words == {"best"}:
            evidence.best_value = value


def _split_of(name: Name, key: str, context: str) -> str | None:
    """Return the split of the key's score, or None if it is not the named metric."""
    if (split := name.split_of(key, context)) is not None:
        return split
    for separator in re.finditer("[./]", key):
        outer = parse_name(key[: separator.start()])
        if outer.words & BEST_WORDS or outer.split not in ("", name.split):
            return None
        if (split := name.split_of(key[separator.end() :], outer.split or context)) is not None:
            return split
    return None


def _flattened(
    record: Mapping[str, Any], above: str = "", depth: int = 0
) -> Iterator[tuple[str, int | float | str]]:
    """Yield each number and text in a nested record, with its dotted name."""
    for key, value in record.items():
        if len(name := above + key) > _LONGEST_KEY:
            continue
        if isinstance(value, dict) and depth < _DEEPEST:
            yield from _flattened(value, f"{name}.", depth + 1)
        elif isinstance(value, int | float | str) and not isinstance(value, bool):
            yield name, value


def json_in(text: str) -> dict[str, Any] | None:
    """Return the JSON object that the line consists of, or None.

    One that was written by hand may be faulty, as with `nan`. If it is flat, its numbers are taken.
    """
    if not (text := text.strip()).startswith("{"):
        return None
    with suppress(ValueError, RecursionError):
        return dict(json.loads(text))
    is_flat = text.startswith('{"') and text.rstrip(",").endswith("}") and text.count("{") == 1
    return dict(_PAIR.findall(text)) if is_flat else None
