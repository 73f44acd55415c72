"""The path, label, patient and split columns are found by name, or else by their cells."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.cures import column_option, no_column
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.path_column import path_column
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.finding.tables.templates import Named, each_named, fields_of
from ctbade_tune.vision.data.reading.names import (
    beside_split,
    names_a_control,
    split_in,
    splits_of,
    words,
)
from ctbade_tune.vision.data.reading.samples import SPLITS, listing, some
from ctbade_tune.vision.targets import CLASS, TARGETS, Findings
from ctbade_tune.vision.targets.base import advise_target
from ctbade_tune.vision.targets.findings import FLAGS, flags_text

USUAL_NAMES = {
    "path": ("path", "filepath", "imagepath", "filename", "file", "image", "imagename"),
    "label": (
        "label", "class", "finding", "diagnosis", "category", "target", "labels", "findings",
        "findinglabels", "classname", "labelname", "classlabel", "dx", "classid", "labelid",
    ),
    "patient": ("patient", "patientid", "subject", "subjectid"),
    "split": ("split", "subset", "set"),
}  # fmt: skip
SITE = "site"  # A column has this role only if the user gives it.
# The best come first. They also name other things, so they count only if they have many values.
_PATIENT_NAMES = (
    r"(patient|pat|pt|subject|subj|person|participant)(id|uid|no|nr|num|number|code|key|name)?",
    r"pid|mrn|idpatient|(anon|anonymized|anonymised|unique)(patient)?id",
    r"(case|lesion)(id|uid|no|nr|num|number|code)?",
    r"(study|exam|accession|series|scan)(instance)?(id|uid|no|number)",
)
_MOST_CLASSES = 50  # of a column that is not named as the label
_MOSTLY = 0.8  # A few stray cells do not make a column of flags one of lists.
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_ONES, _ZEROS = {"1", "true"}, {"0", "false", ""}


class Columns(NamedTuple):
    """These are the indexes of a table's columns, by role."""

    path: int
    label: list[int]  # several if they are one-hot, or flags of findings
    patient: int | None
    split: int | None
    are_findings: bool = False

    def labels(self, table: Table) -> list[str]:
        """Return each row's label. One-hot columns give the name of the one that is set."""
        columns = {table.header[index]: table.column(index) for index in self.label}
        if self.are_findings:
            rows = zip(*(map(number_form, cells) for cells in columns.values()), strict=True)
            return [flags_text(dict(zip(columns, row, strict=True))) for row in rows]
        if len(self.label) == 1:
            return [" ".join(cell.split()) for cell in table.column(self.label[0])]
        return [
            "|".join(table.header[index] for index, on in zip(self.label, row, strict=True) if on)
            for row in zip(*(_flags(table, index) for index in self.label), strict=True)
        ]


def find_columns(table: Table, named: Named, finder: Finder, target: str = CLASS) -> Columns:
    """Return the columns for each role: as `named`, or else by usual names, or else by cells."""
    by_role, labels = {role: table.find(*USUAL_NAMES[role]) for role in USUAL_NAMES}, []
    for role, name in each_named(named):
        by_role[role] = index = table.find(name) if name else None
        if index is None and (name or role in ("path", "label")):
            raise no_column(table, name, f"Name yours with {column_option(role, 'NAME')}")
        labels += [index] if role == "label" and index is not None else []
    path = by_role["path"]
    if path is None or ("path" not in named and not finder.lookup_for(table.column(path))[1]):
        path = path_column(table, finder, by_role["label"], path)
    split = (
        _split_column(table)
        if by_role["split"] is None and "split" not in named
        else by_role["split"]
    )
    patient = (
        _patient_column(table, path)
        if by_role["patient"] is None and "patient" not in named
        else by_role["patient"]
    )
    used = {table.find(field) for _, name in each_named(named) for field in fields_of(name)}
    labels = list(dict.fromkeys(labels or {by_role["label"]} - {None}))  # type: ignore[arg-type]
    patient = None if patient in labels else patient
    taken = {path, patient, split, by_role.get(SITE), *used}
    if target == Findings.name:
        others = (index for index in range(len(table.header)) if index not in taken)
        labels = labels or [index for index in others if _is_meant_as_flags(table, index)]
        if len(labels) > 1 or (labels and _holds_flags(table, labels[0], _MOSTLY)):
            return Columns(path, labels, patient, split, are_findings=True)
    elif len(labels) > 1 and _one_hot(table, labels) != labels:
        raise DataError(
            f"has the label columns {some(table.header[index] for index in labels)}, which are "
            f"not one-hot; name one of them, or give {advise_target(Findings.name)}"
        )
    return Columns(path, labels or _label_columns(table, taken, target), patient, split)


def _holds_flags(table: Table, index: int, share: float = 1.0) -> bool:
    """Return whether a column is not blank, and that share of its written cells are flags."""
    cells = [_flag(cell) for cell in table.column(index) if cell]
    return bool(cells) and sum(cell in FLAGS for cell in cells) >= share * len(cells)


def _is_meant_as_flags(table: Table, index: int) -> bool:
    """Return whether a column has flags, but for a few stray cells or one further mark.

    Such a cell is refused later, so that it does not take its finding away in silence.
    """
    others = set(map(_flag, table.column(index))) - FLAGS.keys()
    return _holds_flags(table, index, 0.5 if len(others) == 1 else _MOSTLY)


def rival_label(table: Table, columns: Columns) -> int | None:
    """Return another column with a label's usual name that groups the rows differently, or None."""
    labels = columns.labels(table)
    for index in {table.find(name) for name in USUAL_NAMES["label"]} - {None, *columns.label}:
        pairs = set(zip(labels, cells := table.column(index), strict=True))
        if len(set(cells)) > 1 and len(pairs) > max(len(set(labels)), len(set(cells))):
            return index
    return None


def names_patients(name: str) -> bool:
    """Tell if a column's name says that it identifies patients, and not studies or lesions."""
    key = column_key(name).replace("#", "no")
    return any(re.fullmatch(pattern, key) for pattern in _PATIENT_NAMES[:2])


def _split_column(table: Table) -> int | None:
    """Return the column whose cells name or flag splits, or None."""
    for index in range(len(table.header)):
        values = set(table.column(index)) - {""}
        if 1 < len(values) <= 4 and not any(map(beside_split, values)):
            splits = splits_of(values)
            if len(splits) == len(values) and "train" in splits.values():
                return index
    return next((index for index in range(len(table.header)) if flagged_splits(table, index)), None)


def flagged_splits(table: Table, index: int) -> list[str]:
    """Return each row's split from a column such as `is_test`, or an empty list for any other."""
    split = split_in(table.header[index])[0]
    if words(table.header[index])[:1] != ("is",) or split not in SPLITS:
        return []
    on, off = split, "test" if split == "train" else "train"
    splits = [on if flag else off for flag in _flags(table, index)]
    # A column `is_valid` that is mostly true says something else.
    return splits if len(splits) > splits.count("train") >= len(splits) / 2 else []


def _patient_column(table: Table, path: int) -> int | None:
    """Return the column that most likely identifies patients or their studies, or None."""

    def has_many_values(index: int) -> bool:
        return len(set(table.column(index))) > min(max(3, len(table.rows) / 500), 20)

    if not table.has_header:  # ids stand before the file's name, and recur
        recurs = len(set(table.column(0))) < len(set(table.column(path)))
        many = len(set(table.column(0))) > max(5, len(table.rows) / 10)
        return 0 if path > 0 and many and (recurs or len(table.header) > 3) else None
    for pattern in _PATIENT_NAMES:
        for index, name in enumerate(table.header):
            key = column_key(name).replace("#", "no")
            if re.fullmatch(pattern, key) and has_many_values(index):
                return index
    return None


def _label_columns(table: Table, taken: set[int | None], target: str) -> list[int]:
    """Return the only plausible label column or the one-hot columns, or refuse with the choices."""
    values = {
        index: Counter(table.column(index))
        for index in range(len(table.header))
        if index not in taken
    }
    values = {index: counts for index, counts in values.items() if set(counts) != {""}}
    varying = {index: counts for index, counts in values.items() if len(counts) > 1}
    flags = [index for index, counts in values.items() if set(map(_flag, counts)) <= _ONES | _ZEROS]
    most = min(_MOST_CLASSES, max(len(table.rows) // 2, 2))
    most = most if TARGETS[target].has_names else len(table.rows)
    few = [index for index, counts in varying.items() if len(counts) <= most]
    # Two such columns beside another candidate may well be `male` and `female`.
    if (one_hot := _one_hot(table, flags)) and (len(one_hot) > 2 or set(few) <= set(one_hot)):
        return one_hot
    telling = [index for index in few if any(map(names_a_control, values[index]))]
    if len(values) == 1 and (few or not table.has_header):
        return list(values)
    if not table.has_header and len(telling or few) == 1:
        return telling or few
    options = [
        f"{column_option('label', table.header[index])}: {some(values[index])}" for index in few
    ]
    cure = (
        f"Pick one:{listing(options)}"
        if options
        else f"Add one and give {column_option('label', 'NAME')}, or give class folders"
    )
    many = [index for index in varying if index not in few]
    numeric = [i for i in many if all(map(_NUMBER.fullmatch, set(values[i]) - {""}))]
    if target == CLASS and sum(_holds_flags(table, index) for index in varying) > 1:
        cure += f"\nOr predict all the columns of flags, with {advise_target(Findings.name)}"
    elif target == CLASS and numeric and not options:
        column = column_option("label", table.header[numeric[0]])
        cure += f"\nOr predict a number, with {advise_target('value')} and {column}"
    raise no_column(table, "label", cure)


def _flag(cell: str) -> str:
    return number_form(cell).lower()


def _flags(table: Table, index: int) -> list[bool]:
    return [_flag(cell) in _ONES for cell in table.column(index)]


def _one_hot(table: Table, flags: list[int]) -> list[int]:
    """Return the 0-or-1 columns of which each row sets exactly one, or an empty list.

    They are all of `flags`, or three or more neighbours among them.
    """
    columns = {index: _flags(table, index) for index in flags}
    count = len(flags)
    runs = [flags] if count > 1 else []
    if count <= 30:
        runs += [flags[start:end] for start in range(count) for end in range(count, start + 2, -1)]
    for run in runs:
        if sum(any(columns[index]) for index in run) > 1 and all(
            sum(row) == 1 for row in zip(*(columns[index] for index in run), strict=True)
        ):
            return run
    return []
