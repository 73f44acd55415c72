"""These are the plain records that pass from a script's output and logs to a trial's curve."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from ctbade_tune.core.checks import check_among
from ctbade_tune.scripts.reading.names import Name, parse_name
from ctbade_tune.scripts.startup._ctbade_hooks.log_files import format_of

# The order is that of preference.
SOURCES = {
    "wandb": "W&B",
    "mlflow": "MLflow",
    "tensorboard": "TensorBoard",
    "csv": "the CSV log",
    "jsonl": "the JSON lines",
    "lightning": "Lightning's metrics",
    "output": "the printed text",
}
STREAMS = "stdout", "stderr"
SUMMARIES = "last", "max", "min"

# A counter such as [3/10] may count epochs or batches, which only shows later. So such a line goes
# to two series: "any", which has all lines, and "batch", whose complement is "whole".
Form: TypeAlias = Literal["any", "whole", "batch", "bar"]


@dataclass(frozen=True)
class Wanted:
    """This is a metric that the user asks for, with the optional keys beside its name."""

    text: str
    pattern: str | None = None
    summary: str | None = None
    source: str | None = None

    @property
    def name(self) -> Name:
        return parse_name(self.text)


class Origin(NamedTuple):
    """An origin tells one series of scores from the others that have the wanted name."""

    source: str
    place: str  # a stream, a file's name without its digits, or ""
    spelling: str
    split: str
    form: Form = "any"
    is_exact: bool = True
    is_doubtful: bool = False  # It may be no score at all, and so ranks below printed text.

    @property
    def is_printed(self) -> bool:
        return self.place in STREAMS

    def is_in(self, source: str) -> bool:
        """Return whether the user's `source` names this origin."""
        is_here = place_of(source.rpartition("/")[2]) == self.place or (
            source == "output" and self.is_printed
        )
        return is_here or source == self.source


@dataclass(frozen=True, slots=True)
class Score:
    """A score is one value of a metric, with what its record or line says about it."""

    value: float
    record: str  # to show to the user
    epoch: int | None = None
    recent_epoch: int | None = None  # the one that an earlier line named
    step: float | None = None
    counter: tuple[int, int | None] | None = None  # the batch, and how many there are
    lead: tuple[str, ...] = ()  # the words before it in its line
    is_mean: bool = False  # It is a running mean over the batches so far.
    is_summary: bool = False
    ends_pass: bool = False
    clashes: bool = False  # Its line holds another score that could be meant as well.


@dataclass
class Evidence:
    """This holds what a script shows beside the wanted scores, for warnings and suggestions."""

    names: dict[str, None] = field(default_factory=dict)
    validation_name: str | None = None  # of the first metric's counterpart
    best_value: float | None = None  # the latest that it called the best
    saves_best: bool = False

    def note_name(self, name: str) -> None:
        if len(self.names) < 40:
            self.names[name[:80]] = None


class Found(NamedTuple):
    metric: str
    origin: Origin
    score: Score


def place_of(file_name: str) -> str:
    """Return the name without its digits, which differ from one trial to the next."""
    return re.sub(r"\d+", "", file_name)


def epoch_of(number: float | None) -> int | None:
    """Return the number rounded up, or None if it cannot be an epoch."""
    return math.ceil(number) if number is not None and 0 <= number < 1e15 else None


def agree(first: float, second: float) -> bool:
    """Return whether the two could be one number, printed with different precisions."""
    if not (math.isfinite(first) and math.isfinite(second)):
        return repr(first) == repr(second)
    decimals = min(len(f"{value:.12f}".rstrip("0").partition(".")[2]) for value in (first, second))
    slack = 0.51 * 10.0 ** -max(decimals, 2)
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=min(slack, 0.05 * abs(first)))


def check_source(source: str) -> None:
    if format_of(source) is None:
        check_among("source", source, [*SOURCES, *STREAMS])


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
