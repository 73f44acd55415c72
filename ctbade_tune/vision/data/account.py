"""What the reader understood, in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ctbade_tune.terminal import printable
from ctbade_tune.vision.data.reading.samples import tail


@dataclass
class Account:
    classes_from: str = ""
    patients_from: str = ""
    splits_from: str = ""
    blanks: list[str] = field(default_factory=list)  # the labels that count as none
    scales: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # each a sentence, with its cure

    def leave_out(self, kind: str, paths: Sequence[Path]) -> None:
        if paths:
            self.left_out.append(f"{len(paths)} {kind}, such as {tail(paths[0])}")

    def patients_line(self, patients: Sequence[str]) -> str:
        if not (known := set(patients) - {""}):
            return "patients: none found"
        return f"patients: {len(known)}{from_(self.patients_from)}, such as {min(known)!r}"

    def closing_lines(self) -> list[str]:
        return [
            f"scale: {'; '.join(self.scales) or 'as given'}",
            f"left out: {'; '.join(self.left_out) or 'nothing'}",
        ]


def from_(source: str) -> str:
    return f", from {source}" if source else ""


def paragraph(heading: str, lines: Sequence[str]) -> str:
    return "\n  ".join(map(printable, [heading, *lines]))
