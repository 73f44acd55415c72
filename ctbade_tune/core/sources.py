"""A `Source` is what a study stores about an earlier study that it learns from."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ctbade_tune.terminal import printable

SHIPPED = "the shipped portfolio"  # the name of the source that a classifier job brings along


@dataclass(frozen=True)
class Source:
    """A source holds an earlier study's most informative trials, in the new study's space.

    Attributes:
        rows: the trials as points of the new unit cube, which may lie outside it. A parameter
            that the earlier study lacked is None in every row.
        scores: the normal scores of their ranks among all its usable trials. Less is better.
        trials: how many usable trials the earlier study had.
        left_out: a description of what could not be used, with an entry for each reason.
        remarks: notes on how its parameters differ from the new ones.
    """

    name: str
    rows: list[list[float | None]]
    scores: list[float]
    trials: int
    left_out: list[str]
    remarks: list[str]

    @property
    def is_shipped(self) -> bool:
        return self.name.startswith(SHIPPED)

    def describe(self) -> dict[str, Any]:
        """Return the source as JSON data, which the constructor accepts as keywords."""
        return asdict(self)

    def __str__(self) -> str:
        unused = [f"left out: {', '.join(self.left_out)}"] if self.left_out else []
        about = [f"{self.trials} trials", *self.remarks, *unused]
        return printable(f"{self.name} ({'; '.join(about)})")
