"""What the reader understood, in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ctbade_tune.terminal import printable
from ctbade_tune.vision.data.reading.samples import tail


@dataclass
class Account:
    paths_from: str = ""
    classes_from: str = ""
    patients_from: str = ""
    # What the samples' own ids stand for, if the user has not said: "patients", "studies", "rows".
    patients_are: str = ""
    splits_from: str = ""
    blanks: list[str] = field(default_factory=list)  # the labels that count as none
    scales: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # each a sentence, with its cure
    example: str = ""
    harmless: list[str] = field(default_factory=list)  # left out too, but not worth a warning
    # Files that are no samples, and have been read or counted.
    explained: set[Path] = field(default_factory=set, repr=False)

    def leave_out(self, kind: str, paths: Sequence[Path], quietly: bool = False) -> None:
        if paths:
            line = f"{len(paths)} {kind}, such as {tail(paths[0])}"
            (self.harmless if quietly else self.left_out).append(line)
            self.explained.update(paths)

    def patients_line(self, patients: Sequence[str]) -> str:
        if not (known := set(patients) - {""}):
            return "patients: none found"
        return f"patients: {len(known)}{from_(self.patients_from)}, such as {min(known)!r}"

    def closing_lines(self) -> list[str]:
        paths = f", with the path from {self.paths_from}" * bool(self.paths_from)
        return [
            *[f"example: {self.example}{paths}"] * bool(self.example),
            f"scale: {'; '.join(self.scales) or 'as given'}",
            f"left out: {'; '.join(self.left_out + self.harmless) or 'nothing'}",
        ]


def from_(source: str) -> str:
    return f", from {source}" if source else ""


def paragraph(heading: str, lines: Sequence[str]) -> str:
    return "\n  ".join(map(printable, [heading, *lines]))
