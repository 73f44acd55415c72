"""The reader records here what it understood, so that a summary can tell the user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ctbade_tune.terminal import printable
from ctbade_tune.vision.data.reading.cures import Advice
from ctbade_tune.vision.data.reading.samples import tail


@dataclass
class Account:
    """An account says where a set's facts came from, what was left out, and what is in doubt."""

    paths_from: str = ""
    classes_from: str = ""
    classes_are_folders: bool = False
    patients_from: str = ""
    # What the samples' ids seem to identify: "patients", "studies" or "rows". It is empty if the
    # user has said which the patients are.
    patients_are: str = ""
    splits_from: str = ""
    has_split_column: bool = False
    blanks: list[str] = field(default_factory=list)  # the labels that count as none
    scales: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # each a sentence, with its cure
    hints: list[str] = field(default_factory=list)  # each a sentence on another way to read it
    advice: list[Advice] = field(default_factory=list, repr=False)  # doubts with untried cures
    beside: list[Path] = field(default_factory=list, repr=False)  # unread files that are no images
    used_columns: set[str] = field(default_factory=set, repr=False)
    unit_is_given: bool = False
    example: str = ""
    harmless: list[str] = field(default_factory=list)  # left out too, but not worth a warning
    # These files are not samples, and have already been read or reported.
    explained: set[Path] = field(default_factory=set, repr=False)

    def leave_out(self, kind: str, paths: Sequence[Path], quietly: bool = False) -> None:
        """Record that these files were left out. With `quietly`, they draw no warning."""
        if paths:
            line = f"{len(paths)} {kind}, such as {tail(paths[0])}"
            (self.harmless if quietly else self.left_out).append(line)
            self.explained.update(paths)

    def forget_files(self) -> None:
        """Drop what only the reading needs, so that it is not kept or sent to workers."""
        self.explained, self.beside, self.advice = set(), [], []

    def patients_line(self, patients: Sequence[str]) -> str:
        """Return the summary's line on how many patients there are, and where they came from."""
        if not (known := set(patients) - {""}):
            return "patients: none found"
        return f"patients: {len(known)}{from_(self.patients_from)}, such as {min(known)!r}"

    def closing_lines(self) -> list[str]:
        """Return the summary's last lines: an example, the scale, and what was left out."""
        paths = f", with the path from {self.paths_from}" if self.paths_from else ""
        example = [f"example: {self.example}{paths}"] if self.example else []
        return [
            *example,
            f"scale: {'; '.join(self.scales) or 'as given'}",
            f"left out: {'; '.join(self.left_out + self.harmless) or 'nothing'}",
            *(f"note: {hint}" for hint in self.hints),
        ]


def from_(source: str) -> str:
    """Return ", from SOURCE" for a summary's line, or "" if the source is unknown."""
    return f", from {source}" if source else ""


def paragraph(heading: str, lines: Sequence[str]) -> str:
    """Return the heading with the lines indented below it, all safe to print in a terminal."""
    return "\n  ".join(map(printable, [heading, *lines]))
