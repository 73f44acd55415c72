"""The path, label, patient and split columns are found by name, or else by their cells."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.reading.cures import Advice, Cure, NoLabels, Refusal, column_cure
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.tables.cures import nearest_columns, no_column
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.path_column import path_column
from ctbade_tune.vision.data.reading.finding.tables.table import Table, column_key
from ctbade_tune.vision.data.reading.finding.tables.templates import Named, each_named, fields_of
from ctbade_tune.vision.data.reading.names import (
    beside_split,
    describes,
    names_a_control,
    split_in,
    splits_of,
    words,
)
from ctbade_tune.vision.data.reading.samples import SPLITS, some
from ctbade_tune.vision.targets import CLASS, TARGETS, Findings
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
        if len(self.label) < 2:
            return [" ".join(cell.split()) for cell in table.column(next(iter(self.label), None))]
        return [
            "|".join(table.header[index] for index, on in zip(self.label, row, strict=True) if on)
            for row in zip(*(_flags(table, index) for index in self.label), strict=True)
        ]


def find_columns(
    table: Table, named: Named, finder: Finder, target: str = CLASS, has_label: bool = True
) -> Columns:
    """Return the columns for each role: as `named`, or else by usual names, or else by cells."""
    by_role = {role: table.find(*USUAL_NAMES[role]) for role in USUAL_NAMES}
    given = named_columns(table, named)
    by_role |= {role: indexes[-1] if indexes else None for role, indexes in given.items()}
    path = by_role["path"]
    if path is None or ("path" not in named and not finder.lookup_for(table.column(path))[1]):
        path = path_column(table, finder, by_role["label"], path)
    split = by_role["split"] if "split" in named else split_column(table)
    patient = by_role["patient"] if "patient" in named else patient_column(table, path)
    if not has_label:
        return Columns(path, [], patient, split)
    used = {table.find(field) for _, name in each_named(named) for field in fields_of(name)}
    labels = given.get("label") or [index for index in [by_role["label"]] if index is not None]
    patient = None if patient in labels else patient
    taken = {path, patient, split, by_role.get(SITE), *used}
    labels, are_findings = label_columns(table, labels, taken, target)
    return Columns(path, labels, patient, split, are_findings)


def named_columns(table: Table, named: Named) -> dict[str, list[int]]:
    """Return the columns that the user has named for each role, or refuse a name that is absent."""
    given: dict[str, list[int]] = {role: [] for role in named}
    for role, name in each_named(named):
        index = table.find(name) if name else None
        if index is None and (name or role in ("path", "label")):
            cures = [column_cure(role, own) for own in nearest_columns(table, name)]
            otherwise = f"Name one of them for the {role} in {option_name('columns')}."
            raise Refusal(Advice(no_column(table, name), cures, otherwise, lead="Perhaps give"))
        if index is not None and index not in given[role]:
            given[role].append(index)
    return given


def label_columns(
    table: Table, labels: list[int], taken: set[int | None], target: str
) -> tuple[list[int], bool]:
    """Return the label's columns, and whether they are flags of findings.

    `labels` are those that are known by name, and `taken` those that have another role.
    """
    if target == Findings.name:
        others = (index for index in range(len(table.header)) if index not in taken)
        labels = labels or [index for index in others if _is_meant_as_flags(table, index)]
        if len(labels) > 1 or (labels and _holds_flags(table, labels[0], _MOSTLY)):
            return labels, True
    elif len(labels) > 1 and _one_hot(table, labels, len(table.rows)) != labels:
        names = some(table.header[index] for index in labels)
        problem = f"has the label columns {names}, which are not one-hot."
        cures = [Cure({"target": Findings.name})]
        raise Refusal(Advice(problem, cures, "Name one of them.", "Name one of them, or give"))
    return labels or _label_by_cells(table, taken, target), False


def one_hot_columns(table: Table) -> list[int]:
    """Return three or more columns of which nearly every row sets exactly one, or an empty list."""
    flags = [
        index
        for index in range(len(table.header))
        if set(map(_flag, set(table.column(index)))) <= _ONES | _ZEROS
    ]
    found = _one_hot(table, flags, max(1, len(table.rows) // 20))
    return found if len(found) > 2 else []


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


def names_patients(name: str) -> bool:
    """Tell if a column's name says that it identifies patients, and not studies or lesions."""
    key = column_key(name).replace("#", "no")
    return any(re.fullmatch(pattern, key) for pattern in _PATIENT_NAMES[:2])


def split_column(table: Table) -> int | None:
    """Return the column with a split's usual name, or whose cells name or flag splits, or None."""
    if (usual := table.find(*USUAL_NAMES["split"])) is not None:
        return usual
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


def patient_column(table: Table, path: int) -> int | None:
    """Return the column that most likely identifies patients or their studies, or None."""

    def has_many_values(index: int) -> bool:
        return len(set(table.column(index))) > min(max(3, len(table.rows) / 500), 20)

    if (usual := table.find(*USUAL_NAMES["patient"])) is not None:
        return usual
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


def _label_by_cells(table: Table, taken: set[int | None], target: str) -> list[int]:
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
    if one_hot := one_hot_columns(table):  # The few rows that set none have no label.
        return one_hot
    # The likeliest are shown first: a healthy class speaks for a column, and a name such as `sex`
    # against it.
    ranked = sorted(few, key=lambda at: (at not in telling, describes(table.header[at])))
    cures = [column_cure("label", table.header[index], some(values[index])) for index in ranked]
    many = [index for index in varying if index not in few]
    numeric = [i for i in many if all(map(_NUMBER.fullmatch, set(values[i]) - {""}))]
    if target == CLASS and sum(_holds_flags(table, index) for index in varying) > 1:
        cures.insert(0, Cure({"target": Findings.name}, "all the columns of flags"))
    elif target == CLASS and numeric and not cures:
        cures = [Cure({"target": "value", "columns": {"label": table.header[numeric[0]]}})]
    otherwise = f"Add one and name it in {option_name('columns')}, or give class folders."
    raise NoLabels(Advice(no_column(table, "label"), cures, otherwise, is_choice=True))


def _flag(cell: str) -> str:
    return number_form(cell).lower()


def _flags(table: Table, index: int) -> list[bool]:
    return [_flag(cell) in _ONES for cell in table.column(index)]


def _one_hot(table: Table, flags: list[int], most_unset: int = 0) -> list[int]:
    """Return the 0-or-1 columns of which each row sets exactly one, or an empty list.

    They are all of `flags`, or three or more neighbours among them. `most_unset` rows may set none.
    """
    columns = {index: _flags(table, index) for index in flags}
    count = len(flags)
    runs = [flags] if count > 1 else []
    if count <= 30:
        runs += [flags[start:end] for start in range(count) for end in range(count, start + 2, -1)]
    for run in runs:
        counts = Counter(map(sum, zip(*(columns[index] for index in run), strict=True)))
        varies = sum(any(columns[index]) for index in run) > 1
        if varies and counts.keys() <= {0, 1} and counts[0] <= most_unset:
            return run
    return []
