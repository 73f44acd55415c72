"""This module matches a metric's name across its usual spellings."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

_SPLIT_WORDS = {
    "train": "train training",
    "val": "val valid validate validation validating eval evaluate evaluation evaluating dev",
    "test": "test testing",
}
SPLITS = {word: split for split, words in _SPLIT_WORDS.items() for word in words.split()}
BEST_WORDS = frozenset(["best", "max", "min", "highest", "lowest"])

_SYNONYMS = {"accuracy": "acc", "top": "acc", "auroc": "auc"}
_FILLERS = frozenset(["epoch", "score"])
_WORD = re.compile(r"[^\W\d_]+|\d+(?:\.\d+)?")
_SPLIT_IN_CAMEL_CASE = re.compile(rf"^((?i:{'|'.join(SPLITS)}))(?=[A-Z][a-z])")


class Name(NamedTuple):
    """A name is a metric's text, its split if it has one, and its other words in a plain form."""

    text: str
    split: str
    words: frozenset[str]

    def split_of(self, spelling: str, context: str = "") -> str | None:
        """Return the split of a score that is spelled so, or None if it is another metric.

        `context` is the split that the score's surroundings name. "" is an unknown split.
        """
        other = parse_name(spelling)
        if spelling == self.text:
            return self.split or context
        if other.words != self.words or not self.words:
            return None
        if self.split:
            return self.split if (other.split or context) == self.split else None
        return None if other.split else context

    @property
    def stems(self) -> list[str]:
        """Return lower-case pieces of text, of which every spelling holds at least one."""
        words = sorted(word for word in self.words if word.isalpha())
        if not words:
            return [self.text.lower()]
        longest = max(words, key=len)
        return [longest, *(word for word, plain in _SYNONYMS.items() if plain == longest)]


@lru_cache(4096)
def parse_name(text: str) -> Name:
    words = _WORD.findall(_SPLIT_IN_CAMEL_CASE.sub(r"\1 ", text).lower())
    splits = sorted({SPLITS[word] for word in words if word in SPLITS})
    rest = frozenset(_SYNONYMS.get(word, word) for word in words if word not in SPLITS)
    return Name(text, " and ".join(splits), rest - _FILLERS or rest)
