"""The reader proposes cures as data, so that `trying.py` can try each before it is printed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ctbade_tune.errors import DataError


@dataclass(frozen=True)
class Cure:
    """A cure is a change to the user's call: further keywords, and perhaps another source."""

    keywords: Mapping[str, Any] = field(default_factory=dict)
    note: str = ""  # what it would give, where the user must choose among several
    source: Path | None = None

    def then(self, later: Cure) -> Cure:
        """Return this cure together with one for the refusal that it leads to."""
        keywords = dict(self.keywords)
        for name, value in later.keywords.items():
            keywords[name] = (
                {**keywords.get(name, {}), **value} if isinstance(value, dict) else value
            )
        return Cure(keywords, later.note or self.note, later.source or self.source)


def column_cure(role: str, name: str, note: str = "") -> Cure:
    return Cure({"columns": {role: name}}, note)


@dataclass(frozen=True)
class Advice:
    """Advice states a problem, and offers cures that are yet to be tried.

    `lead` introduces the cure that works. `otherwise` is general advice for when none does. With
    `is_choice` the cures are different readings, so all that work are shown and not only the first.
    """

    problem: str
    cures: Sequence[Cure] = ()
    otherwise: str = ""
    lead: str = "Give"
    is_choice: bool = False
    details: str = ""  # a list that closes the message
    is_grave: bool = False  # The reading is wrong, and is refused if a cure works.


class Refusal(DataError):
    """A source cannot be read as it was given, and one of the advised cures may help."""

    def __init__(self, advice: Advice) -> None:
        super().__init__(f"{advice.problem} {advice.otherwise}".strip() + advice.details)
        self.advice = advice

    def __reduce__(self) -> tuple[type[Refusal], tuple[Advice]]:
        return type(self), (self.advice,)


class NoLabels(Refusal):
    """The source names images but no labels, which a joined table may have."""


class NoFiles(Refusal):
    """A table's rows lead to no files, though another table may say which they are."""


def about(subject: object, error: DataError) -> DataError:
    """Return the error with its subject put first, such as the label file's name."""
    comma = "," if str(error).startswith("line") else ""
    if not isinstance(error, Refusal):
        return DataError(f"{subject}{comma} {error}")
    problem = f"{subject}{comma} {error.advice.problem}"
    return type(error)(replace(error.advice, problem=problem))
