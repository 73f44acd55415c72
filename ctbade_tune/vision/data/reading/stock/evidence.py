"""Unused columns, lists, sidecars and folder levels all become `Evidence`: a cell for each file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.vision.data.reading.cures import Cure
from ctbade_tune.vision.data.reading.finding.extras.keys import Keys
from ctbade_tune.vision.data.reading.finding.tables.table import in_runs
from ctbade_tune.vision.data.reading.names import words

COLUMN, TABLE, LISTS, SIDECAR, LEVEL, TAG = "column", "table", "lists", "sidecar", "level", "tag"
JUDGED_FILES, MOST_COLUMNS = 2500, 300
ONE_HOT = "one-hot label"  # This names the evidence that a table's one-hot columns give.


class Understood(NamedTuple):
    """This is what the reading gave each of some files, which are this `share` of all."""

    paths: list[str]
    labels: list[str]
    patients: list[str]
    splits: list[str]
    share: float


@dataclass
class Files:
    """These are all the files that were read, and their patients by path."""

    keys: Keys
    patient_of: Mapping[str, str]

    def part(self, rows: Sequence[int]) -> tuple[Keys, Understood]:
        samples = [self.keys.samples[row] for row in rows]
        keys = Keys(samples, self.keys.root)
        labels, splits = [own.label for own in samples], [own.split for own in samples]
        patients = [self.patient_of[str(own.path)] for own in samples]
        share = len(samples) / len(self.keys.samples)
        return keys, Understood(keys.paths, labels, patients, splits, share)

    @cached_property
    def judged(self) -> Sequence[int]:
        """A large set is judged by the files at these indexes."""
        return in_runs(len(self.keys.samples), JUDGED_FILES)


def share_text(count: int, total: int) -> str:
    return f"{count / total:.0%}" if 100 * count >= total else "under 1%"


@dataclass
class Evidence:
    """This is something that the reading did not use. It is judged by `name` and by `cells`."""

    kind: str
    name: str
    subject: str  # It begins a sentence, as in "The column 'fold' of splits.csv".
    cells: list[str]
    understood: Understood
    column: str = ""  # its name in `columns=` or `where=`, or a level's pattern
    join: Mapping[str, str] = field(default_factory=dict)
    file: Path | None = None  # the table, if it names the images and so could be the source

    @cached_property
    def counts(self) -> Counter[str]:
        return Counter(self.cells)

    @cached_property
    def values(self) -> list[str]:
        return [value for value in self.counts if value]

    @property
    def fill(self) -> float:
        """This share of the files has a cell."""
        return 1 - self.counts[""] / len(self.cells)

    @cached_property
    def words(self) -> frozenset[str]:
        return frozenset(words(self.name))

    def pairs(self, other: Sequence[str]) -> Counter[tuple[str, str]]:
        """Return how often each cell goes with each of these values, where both are known."""
        pairs = Counter(zip(self.cells, other, strict=True))
        return Counter({pair: count for pair, count in pairs.items() if pair[0] and pair[1]})

    def as_role(self, role: str, **more: Any) -> list[Cure]:
        """Return the cure that gives it this role, if an option can reach it."""
        if self.kind == LEVEL:
            return [Cure({"from_path": {role: self.column}, **more})]
        return self._cures({"columns": {role: self.column}} if self.column else {}, more)

    def as_filter(self, name: str, kept: list[str]) -> list[Cure]:
        """Return the cure that keeps only the files with these cells."""
        allowed = kept[0] if len(kept) == 1 else kept
        if self.kind == LEVEL:
            return [Cure({"from_path": {name: self.column}, "where": {name: allowed}})]
        return self._cures({"where": {self.column: allowed}})

    def _cures(self, *parts: Mapping[str, Any]) -> list[Cure]:
        join = {"join": dict(self.join)} if self.join else {}
        keywords = join | {name: value for part in parts for name, value in part.items()}
        return [] if self.kind == TAG else [Cure(keywords)]
