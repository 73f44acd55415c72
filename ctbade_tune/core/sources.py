"""What a study keeps of an earlier one that it learns from."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ctbade_tune.terminal import printable

SHIPPED = "the shipped portfolio"  # the name of the source that a classifier job brings along


@dataclass(frozen=True)
class Source:
    """The most telling trials of an earlier study, in the terms of the new one.

    Attributes:
        rows: points of the new unit cube, which may lie outside it. A parameter that the
            earlier study lacked is None throughout.
        scores: the normal scores of their ranks among all of its trials. Less is better.
        trials: how many those were.
        left_out: for each reason, what could not be used.
        remarks: where its parameters differ from the new ones.
    """

    name: str
    rows: list[list[float | None]]
    scores: list[float]
    trials: int
    left_out: list[str]
    remarks: list[str]

    def describe(self) -> dict[str, Any]:
        """As JSON data, which the constructor takes back as keywords."""
        return asdict(self)

    def __str__(self) -> str:
        unused = [f"left out: {', '.join(self.left_out)}"] * bool(self.left_out)
        about = [f"{self.trials} trials", *self.remarks, *unused]
        return printable(f"{self.name} ({'; '.join(about)})")
