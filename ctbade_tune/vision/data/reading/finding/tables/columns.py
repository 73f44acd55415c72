"""Which columns hold the path, the label, the patient and the split: by name, else by evidence."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.cures import column_option, no_column
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.path_column import path_column
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.finding.tables.templates import fields_of
from ctbade_tune.vision.data.reading.names import (
    beside_split,
    names_a_control,
    split_in,
    splits_of,
    words,
)
from ctbade_tune.vision.data.reading.samples import SPLITS, listing, some

USUAL_NAMES = {
    "path": ("path", "filepath", "imagepath", "filename", "file", "image", "imagename"),
    "label": (
        "label", "class", "finding", "diagnosis", "category", "target", "labels", "findings",
        "findinglabels", "classname", "labelname", "classlabel", "dx", "classid", "labelid",
    ),
    "patient": ("patient", "patientid", "subject", "subjectid"),
    "split": ("split", "subset", "set"),
}  # fmt: skip
# Best first. These also name other things, so they count only if they have many values.
_PATIENT_NAMES = (
    r"(patient|pat|pt|subject|subj|person|participant)(id|uid|no|nr|num|number|code|key|name)?",
    r"pid|mrn|idpatient|(anon|anonymized|anonymised|unique)(patient)?id",
    r"(case|lesion)(id|uid|no|nr|num|number|code)?",
    r"(study|exam|accession|series|scan)(instance)?(id|uid|no|number)",
)
_MOST_CLASSES = 50  # of a column that is not named as the label
_ONES, _ZEROS = {"1", "true"}, {"0", "false", ""}


class Columns(NamedTuple):
    path: int
    label: list[int]  # several if they are one-hot
    patient: int | None
    split: int | None

    def labels(self, table: Table) -> list[str]:
        if len(self.label) == 1:
            return [" ".join(cell.split()) for cell in table.column(self.label[0])]
        return [
            "|".join(table.header[at] for at, on in zip(self.label, row, strict=True) if on)
            for row in zip(*(_flags(table, at) for at in self.label), strict=True)
        ]


def find_columns(table: Table, named: Mapping[str, str], finder: Finder) -> Columns:
    at = {role: table.find(*USUAL_NAMES[role]) for role in USUAL_NAMES}
    for role, name in named.items():
        at[role] = table.find(str(name)) if name != "" else None
        if at[role] is None and (name or role in ("path", "label")):
            raise no_column(table, name, f"Name yours with {column_option(role, 'NAME')}")
    path = at["path"]
    if path is None or ("path" not in named and not finder.lookup_for(table.column(path))[1]):
        path = path_column(table, finder, at["label"], path)
    split = _split_column(table) if at["split"] is None and "split" not in named else at["split"]
    patient = (
        _patient_column(table, path)
        if at["patient"] is None and "patient" not in named
        else at["patient"]
    )
    if at["label"] is not None:
        return Columns(path, [at["label"]], None if patient == at["label"] else patient, split)
    used = {table.find(field) for name in named.values() for field in fields_of(str(name))}
    return Columns(path, _label_columns(table, {path, patient, split, *used}), patient, split)


def rival_label(table: Table, columns: Columns) -> int | None:
    """Another column with a label's usual name, that groups the rows in another way."""
    labels = columns.labels(table)
    for at in {table.find(name) for name in USUAL_NAMES["label"]} - {None, *columns.label}:
        pairs = set(zip(labels, cells := table.column(at), strict=True))
        if len(set(cells)) > 1 and len(pairs) > max(len(set(labels)), len(set(cells))):
            return at
    return None


def names_patients(name: str) -> bool:
    """And not their studies or lesions."""
    key = column_key(name).replace("#", "no")
    return any(re.fullmatch(pattern, key) for pattern in _PATIENT_NAMES[:2])


def _split_column(table: Table) -> int | None:
    for at in range(len(table.header)):
        values = set(table.column(at)) - {""}
        if 1 < len(values) <= 4 and not any(map(beside_split, values)):
            splits = splits_of(values)
            if len(splits) == len(values) and "train" in splits.values():
                return at
    return next((at for at in range(len(table.header)) if flagged_splits(table, at)), None)


def flagged_splits(table: Table, at: int) -> list[str]:
    """From a column such as `is_test`; empty for any other."""
    split = split_in(table.header[at])[0]
    if words(table.header[at])[:1] != ("is",) or split not in SPLITS:
        return []
    on, off = split, "test" if split == "train" else "train"
    splits = [on if flag else off for flag in _flags(table, at)]
    # A column `is_valid` that is mostly true says something else.
    return splits if len(splits) > splits.count("train") >= len(splits) / 2 else []


def _patient_column(table: Table, path: int) -> int | None:
    def has_many_values(at: int) -> bool:
        return len(set(table.column(at))) > min(max(3, len(table.rows) / 500), 20)

    if not table.has_header:  # ids stand before the file's name, and recur
        recurs = len(set(table.column(0))) < len(set(table.column(path)))
        many = len(set(table.column(0))) > max(5, len(table.rows) / 10)
        return 0 if path > 0 and many and (recurs or len(table.header) > 3) else None
    for pattern in _PATIENT_NAMES:
        for at, name in enumerate(table.header):
            if re.fullmatch(pattern, column_key(name).replace("#", "no")) and has_many_values(at):
                return at
    return None


def _label_columns(table: Table, taken: set[int | None]) -> list[int]:
    values = {at: Counter(table.column(at)) for at in range(len(table.header)) if at not in taken}
    values = {at: counts for at, counts in values.items() if set(counts) != {""}}
    varying = {at: counts for at, counts in values.items() if len(counts) > 1}
    flags = [at for at, counts in values.items() if set(map(_flag, counts)) <= _ONES | _ZEROS]
    most = min(_MOST_CLASSES, max(len(table.rows) // 2, 2))
    few = [at for at, counts in varying.items() if len(counts) <= most]
    # Two such columns beside another candidate may well be `male` and `female`.
    if (one_hot := _one_hot(table, flags)) and (len(one_hot) > 2 or set(few) <= set(one_hot)):
        return one_hot
    telling = [at for at in few if any(map(names_a_control, values[at]))]
    if len(values) == 1 and (few or not table.has_header):
        return list(values)
    if not table.has_header and len(telling or few) == 1:
        return telling or few
    options = [f"{column_option('label', table.header[at])}: {some(values[at])}" for at in few]
    cure = (
        f"Pick one:{listing(options)}"
        if options
        else f"Add one and give {column_option('label', 'NAME')}, or give class folders"
    )
    raise no_column(table, "label", cure)


def _flag(cell: str) -> str:
    return number_form(cell).lower()


def _flags(table: Table, at: int) -> list[bool]:
    return [_flag(cell) in _ONES for cell in table.column(at)]


def _one_hot(table: Table, flags: list[int]) -> list[int]:
    """All the 0-or-1 columns, or three or more in a row, of which each row sets just one."""
    columns = {at: _flags(table, at) for at in flags}
    runs = [flags[a:b] for a in range(len(flags)) for b in range(len(flags), a + 2, -1)]
    for run in [flags] * (len(flags) > 1) + (runs if len(flags) <= 30 else []):
        if sum(any(columns[at]) for at in run) > 1 and all(
            sum(row) == 1 for row in zip(*(columns[at] for at in run), strict=True)
        ):
            return run
    return []
