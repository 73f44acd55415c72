"""The columns that joins and patterns add give the samples their labels, patients and splits."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import about
from ctbade_tune.vision.data.reading.finding.extras.joining import (
    SIDECARS,
    Joined,
    aligned,
    link_of,
    read_sidecars,
)
from ctbade_tune.vision.data.reading.finding.extras.keys import Keys
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    USUAL_NAMES,
    Columns,
    label_columns,
    named_columns,
    names_patients,
    patient_column,
    split_column,
)
from ctbade_tune.vision.data.reading.finding.tables.locating import has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.manifest import column_called, labels_called
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.rows import given_splits, rows_where
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.finding.tables.templates import (
    each_named,
    fields_of,
    with_templates,
)
from ctbade_tune.vision.data.reading.samples import Row, Sample, tail

_IN_PATH = " in the path"


def by_pattern(pattern: str, samples: Sequence[Sample], root: Path | None) -> list[str]:
    """Return the pattern's first group, or else its whole match, in each path; "" if it has none.

    It searches the paths below `root`, and the whole paths only if that finds nothing.
    """
    paths = [sample.path.as_posix() for sample in samples]
    below = f"{root.as_posix().rstrip('/')}/" if root else ""
    search, inner = re.compile(pattern).search, [path.removeprefix(below) for path in paths]
    best = [search(path) or search(f"/{path}") for path in inner]
    best = best if any(best) else list(map(search, paths))
    return [next(filter(None, found.groups()), found[0]) if found else "" for found in best]


def path_column_name(name: str) -> str:
    """Return the name of the column that an entry of `from_path` makes."""
    return name + _IN_PATH if name in USUAL_NAMES else name


@dataclass
class Extras:
    """These are the sources of further columns. `has_sidecars` asks for each image's JSON file."""

    joined: list[Joined]
    from_path: Mapping[str, str]
    has_sidecars: bool = False

    def __bool__(self) -> bool:
        return bool(self.joined or self.from_path or self.has_sidecars)

    def names(self, options: TableOptions) -> frozenset[str]:
        """Return the keys of the names by which the added columns can be asked for."""
        names = [*map(path_column_name, self.from_path)]
        for own in self.joined:
            names += [*own.table.header, *own.key.split("="), *(file.name for file in own.files)]
            names += [f"{own.files[0].stem}.{name}" for name in own.table.header]
        if self.has_sidecars:  # Their keys are not known yet, so they may have any.
            named = [name for _, name in each_named(options.columns)]
            names += [*named, *(own for name in named for own in fields_of(name)), *options.where]
        return frozenset(map(column_key, filter(None, names)))


class _Widened:
    """This table has a row for each sample: its own cells, and then those that are added."""

    def __init__(self, samples: list[Sample], root: Path | None, account: Account) -> None:
        self.keys, self._account = Keys(samples, root), account
        self.header = list(self.keys.header)
        self.columns = [self.keys.column(name) for name in self.header]
        self.parts: list[tuple[Joined, range]] = []  # with the columns that each one gave

    def add(self, name: str, cells: list[str]) -> None:
        self.header.append(name)
        self.columns.append(cells)

    def add_table(self, joined: Joined, table: Table, stem: str, key: int | None = None) -> None:
        start, taken = len(self.header), set(map(column_key, self.header))
        for index, name in enumerate(table.header):
            if index != key:
                self.add(
                    f"{stem}.{name}" if column_key(name) in taken else name, table.column(index)
                )
        kept = [name for index, name in enumerate(table.header) if index != key]
        self.parts.append(
            (
                joined._replace(table=Table(kept, [], table.has_header)),
                range(start, len(self.header)),
            )
        )
        used = {os.path.normpath(file) for file in joined.files}
        self._account.beside = [own for own in self._account.beside if str(own) not in used]

    def join(self, joined: Joined) -> None:
        link, samples = link_of(joined, self.keys), self.keys.samples
        rows = self.keys.rows_for(joined.table, link)
        if link.ours and "=" not in joined.key and not any(rows):  # It may name the files instead.
            rows = self.keys.rows_for(joined.table, link := link._replace(ours=None))
        key = joined.table.header[link.theirs]
        lacking = [sample.path for sample, own in zip(samples, rows, strict=True) if not own]
        if len(lacking) == len(samples):
            raise DataError(
                f"no row of {joined.name} matches an image by its column {key!r}, which has values "
                f"such as {joined.table.column(link.theirs)[:1]}; give {option_name('join')} "
                "another key"
            )
        if lacking and not joined.is_listing:
            self._account.doubts.append(
                f"{len(lacking)} images, such as {tail(lacking[0])}, have no row in {joined.name}."
            )
        ours = "the images' paths" if link.ours is None else f"the source's {link.ours!r}"
        self._account.hints.append(f"The column {key!r} of {joined.name} was matched to {ours}.")
        is_repeat = link.ours is not None or has_image_suffix(joined.table.column(link.theirs)[0])
        self.add_table(
            joined, aligned(joined, rows), joined.files[0].stem, link.theirs if is_repeat else None
        )

    def table(self) -> Table:
        rows = enumerate(map(list, zip(*self.columns, strict=True)))
        return Table(self.header, list(rows) or [(at, []) for at in range(len(self.keys.samples))])


def with_extras(
    samples: list[Sample],
    extras: Extras,
    options: TableOptions,
    root: Path | None,
    account: Account,
) -> list[Sample]:
    """Return the samples with the added columns, and with the roles that those have."""
    if pattern := extras.from_path.get("label"):
        labels = _found(pattern, "label", samples, root)
        unnamed = [own.path for own, label in zip(samples, labels, strict=True) if not label]
        account.leave_out("images whose path has no label", unnamed)
        samples = [own for own, label in zip(samples, labels, strict=True) if label]
    wide = _Widened(samples, root, account)
    own_table = Table(list(wide.header), [])
    for name, pattern in extras.from_path.items():
        if own_table.find(path_column_name(name)) is not None:
            raise DataError(
                f"there is a column {name!r} already; give {option_name('from_path')} another name"
            )
        wide.add(path_column_name(name), _found(pattern, name, samples, root))
    for joined in extras.joined:
        wide.join(joined)
    if extras.has_sidecars:
        sidecars, files = read_sidecars(samples)
        if not files:
            raise DataError(f"no image has a JSON file of its name; leave {SIDECARS} out")
        wide.add_table(Joined("the sidecars", sidecars, files=files), sidecars, "sidecar")
    named = {
        role: names
        for role, names in options.columns.items()
        if any(name and own_table.find(name) is None for _, name in each_named({role: names}))
    }
    where = {name: own for name, own in options.where.items() if own_table.find(name) is None}
    try:
        table = rows_where(with_templates(wide.table(), named), where, account)
        samples = [samples[at] for at, _ in table.rows]
        samples = _Roles(table, wide.parts, named, options, account).given_to(samples)
    except DataError as error:
        raise about("the joined table" if wide.parts else "the table of paths", error) from None
    rows = (Row(table.header, cells) for _, cells in table.rows)
    return [replace(sample, row=row) for sample, row in zip(samples, rows, strict=True)]


def _found(pattern: str, name: str, samples: list[Sample], root: Path | None) -> list[str]:
    found = by_pattern(pattern, samples, root)
    if samples and not any(found):
        raise DataError(
            f"{option(from_path={name: pattern})} finds nothing in paths such as "
            f"{samples[0].path}; give a regular expression whose first group is the {name}"
        )
    return found


@dataclass
class _Roles:
    """This finds the added columns that have a role. `named` has those that the user named."""

    table: Table
    parts: list[tuple[Joined, range]]
    named: dict[str, str | Sequence[str]]
    options: TableOptions
    account: Account

    def given_to(self, samples: list[Sample]) -> list[Sample]:
        table, account = self.table, self.account
        whole = next((part for part in self.parts if self._is_label_file(part[0])), None)
        given = named_columns(
            table, {r: n for r, n in self.named.items() if r != "label" or not whole}
        )
        patient, split = (self._column(role, given, samples) for role in ("patient", "split"))
        if "label" in self.named or not account.classes_from:
            labels = self._labels(given.get("label", []), whole, {patient, split})
            samples = [replace(own, label=new) for own, new in zip(samples, labels, strict=True)]
        if patient is not None:
            account.patients_from, account.patients_are = self._called(patient), ""
            cells = self._agreed(patient, samples)
            samples = [
                replace(s, patient=new or s.patient, tie=None)
                for s, new in zip(samples, cells, strict=True)
            ]
        if split is not None:
            self._agreed(split, samples)
            lines = zip(samples, table.rows, strict=True)
            numbered = replace(table, rows=[(own.line, cells) for own, (_, cells) in lines])
            splits = given_splits(numbered, split, self.options.as_split, account)
            account.splits_from = self._called(split)
            pairs = zip(samples, splits, strict=True)
            samples = [replace(own, split=new or own.split) for own, new in pairs]
        return samples

    def _is_label_file(self, joined: Joined) -> bool:
        return any(self.named.get("label") == file.name for file in joined.files)

    def _part(self, joined: Joined, columns: range) -> Table:
        """Return one joined table's columns, under their own names."""
        rows = [(at, cells[columns.start : columns.stop]) for at, cells in self.table.rows]
        return replace(joined.table, rows=rows)

    def _column(self, role: str, given: dict[str, list[int]], samples: list[Sample]) -> int | None:
        """Return the added column for the patients or the splits, or None to keep the source's."""
        if role in self.options.columns:
            return given[role][0] if given.get(role) else None
        if role == "split" and self.account.has_split_column:
            return None
        if role == "patient" and self.account.patients_are == "patients":
            return None
        for joined, columns in self.parts:
            part = self._part(joined, columns)
            if role == "split":
                index = len(columns) - 1 if joined.is_listing else split_column(part)
            else:
                index = patient_column(part, 0)
                is_weak = index is not None and not names_patients(part.header[index])
                index = None if is_weak and any(own.patient for own in samples) else index
            if index is not None:
                return columns[index]
        return None

    def _labels(
        self, indexes: list[int], whole: tuple[Joined, range] | None, taken: set[int | None]
    ) -> list[str]:
        """Return each sample's label, from these columns, or else from a joined table's own."""
        table, target, where = self.table, self.options.target, ""
        if not indexes and (self.parts or whole):
            joined, columns = whole or self.parts[0]
            table, where = self._part(joined, columns), f" of {joined.name}"
            taken = {
                columns.index(index) for index in taken if index is not None and index in columns
            }
            indexes = [index for index in [table.find(*USUAL_NAMES["label"])] if index is not None]
        matched = replace(table, rows=[row for row in table.rows if any(row[1])])
        indexes, are_findings = label_columns(matched, indexes, taken, target)
        self.account.classes_from = labels_called(table, indexes, are_findings) + where
        if len(indexes) == 1 and not where:
            self.account.classes_from = self._called(indexes[0])
        self.account.used_columns.update(table.header[index] for index in indexes)
        return Columns(0, indexes, None, None, are_findings).labels(table)

    def _called(self, index: int) -> str:
        """Return the summary's words for an added column, and note that it is used."""
        name = self.table.header[index]
        self.account.used_columns.add(name)
        for joined, columns in self.parts:
            if index in columns:
                if joined.is_listing and index == columns[-1]:
                    return f"the lists {joined.name}"
                return (
                    f"{column_called(joined.table.header[columns.index(index)])} of {joined.name}"
                )
        return f"the {name}" if name.endswith(_IN_PATH) else column_called(name)

    def _agreed(self, index: int, samples: list[Sample]) -> list[str]:
        """Return a column's cells, or refuse an image that a joined table's rows disagree about."""
        cells = self.table.column(index)
        if any(index in columns for _, columns in self.parts):
            for sample, cell in zip(samples, cells, strict=True):
                if "|" in cell:
                    raise DataError(
                        f"gives {tail(sample.path)} the values {cell!r} in {self._called(index)}; "
                        "join on a finer key, or join only one set of lists"
                    )
        return cells
