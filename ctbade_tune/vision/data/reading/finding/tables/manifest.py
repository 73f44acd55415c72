"""This module reads samples from a label file, and from those beside it for the other splits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import about
from ctbade_tune.vision.data.reading.finding.inventory import account_for_table
from ctbade_tune.vision.data.reading.finding.masks import find_masks
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    USUAL_NAMES,
    Columns,
    find_columns,
    names_patients,
)
from ctbade_tune.vision.data.reading.finding.tables.header import table_by_evidence
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.other_splits import (
    namesakes,
    with_folders,
    with_split_lists,
)
from ctbade_tune.vision.data.reading.finding.tables.row_files import (
    files_of_dropped_rows,
    files_of_rows,
)
from ctbade_tune.vision.data.reading.finding.tables.rows import given_splits, rows_where
from ctbade_tune.vision.data.reading.finding.tables.table import (
    Table,
    column_key,
    thinned,
    under_header,
)
from ctbade_tune.vision.data.reading.finding.tables.templates import (
    each_named,
    fields_of,
    with_templates,
)
from ctbade_tune.vision.data.reading.names import split_in
from ctbade_tune.vision.data.reading.samples import Row, Sample, some, tail

_NOT_SPACED = (".xlsx", ".xlsm", ".json", ".jsonl")


def read_manifest(path: Path, options: TableOptions, account: Account) -> list[Sample]:
    """Return a label file's samples, with splits from a column, other files or the paths."""
    finder = options.finder(base := path.parent)
    table, guessed = _read_table(path, options, finder)
    named_split = split_in(path.stem)[0]
    samples, columns = _samples_of(table, str(path), options, finder, named_split, account)
    account.explained |= {path, *options.joined_files}
    if guessed and not all(sample.label.isascii() for sample in samples):
        cure = f"set {option_name('encoding')}"
        account.doubts.append(f"{path.name} is not Unicode; if its labels look wrong, {cure}.")
    if columns.split is None and (others := namesakes(path)):
        named = {"path": table.header[columns.path]} if "path" not in options.columns else {}
        whose = (
            None if columns.patient in (None, columns.path) else table.header[columns.patient or 0]
        )
        if len(columns.label) == 1 and "label" not in options.columns:
            named["label"] = table.header[columns.label[0]]
        options = replace(options, columns={**options.columns, **named})
        samples = _with_other_files(samples, path, others, options, whose, finder, account)
        if any(other.parent != path.parent for other in others):
            finder = options.finder(base := path.parent.parent)
    if not any(sample.split for sample in samples):
        samples = with_split_lists(samples, path, account)
    if not options.is_trial:
        account_for_table(base, samples, finder.root, account)
    return with_folders(samples, finder, account)


def read_frame(table: Table, options: TableOptions, account: Account, base: Path) -> list[Sample]:
    """Return the samples of a DataFrame's table, whose cells name files below `base`."""
    finder = options.finder(base)
    samples, _ = _samples_of(table, "the DataFrame", options, finder, "", account)
    return with_folders(samples, finder, account)


def _read_table(path: Path, options: TableOptions, finder: Finder) -> tuple[Table, bool]:
    """Return the file's table, and whether its text encoding was guessed."""

    def is_header(cells: list[str]) -> bool:
        given = options.columns
        roles = ("path", "label") if options.has_label else ("path",)
        names = [USUAL_NAMES[role] for role in roles if role not in given]
        for name in (name for role, name in each_named(given) if role in roles):
            names += [(column,) for column in ([] if name in cells else fields_of(name)) or [name]]
        found = all(Table(cells, []).find(*spellings) is not None for spellings in names)
        return found and not any(map(has_image_suffix, cells))

    readings, guessed = options.shelf.readings(path, options.encoding)
    return under_header(readings, is_header) or any_table(path, options, finder), guessed


def any_table(path: Path, options: TableOptions, finder: Finder) -> Table:
    """Return the table in a file whose columns' names are unknown."""
    readings, _ = options.shelf.readings(path, options.encoding)
    may_be_spaced = path.suffix.lower() not in _NOT_SPACED
    return table_by_evidence(readings, finder, may_be_spaced)


def _samples_of(
    table: Table,
    name: str,
    options: TableOptions,
    finder: Finder,
    named_split: str,
    account: Account,
) -> tuple[list[Sample], Columns]:
    """Return a table's samples and columns.

    `named_split` is the split in its file's name, if any.
    """
    try:
        if not table.rows and not table.has_header:
            raise DataError("is empty: it has no column and no row")
        table, columns = columns_and_rows(table, options, finder, account)
        splits = given_splits(table, columns.split, options.as_split, account)
        files, picker = files_of_rows(
            table, columns, [split or named_split for split in splits], finder
        )
    except DataError as error:
        raise about(name, error) from None
    describe_columns(table, columns, options, account)
    if table.dropped and not options.is_trial:
        unwanted = files_of_dropped_rows(table, columns.path, finder).difference(*files)
        account.leave_out("images of those rows", sorted(unwanted), quietly=True)
    if picker is not None:
        account.paths_from = (
            f"the columns {table.header[columns.path]!r} and {table.header[picker]!r}"
        )
    elif any(len(found) > 1 for found in files):
        files = _without_masks(files, finder, account)
        if columns.patient is None:  # a row's images belong together
            columns = columns._replace(patient=columns.path)
            account.patients_from, account.patients_are = account.paths_from, "rows"
    rows = zip(
        table.rows, files, columns.labels(table), table.column(columns.patient), splits, strict=True
    )
    return [
        Sample(path, label, who, split, line=line, row=Row(table.header, cells))
        for (line, cells), found, label, who, split in rows
        for path in found
    ], columns


def columns_and_rows(
    table: Table, options: TableOptions, finder: Finder, account: Account
) -> tuple[Table, Columns]:
    """Return the rows that `where` keeps, and the columns for each role.

    The columns are found among all the rows, or failing that, among those that are kept.
    """
    table = thinned(table) if options.is_trial else table

    def is_later(name: str) -> bool:
        names = [name] if name in table.header else fields_of(name) or [name]
        return any(table.find(own) is None and column_key(own) in options.later for own in names)

    later = {
        role for role, name in each_named(options.columns) if role != "path" and is_later(name)
    }
    named = {role: "" if role in later else name for role, name in options.columns.items()}
    if not (has_label := options.has_label and "label" not in later):
        named.pop("label", None)
    if options.dicom_key and table.find(options.dicom_key) is not None:
        named.setdefault("path", options.dicom_key)
    where = {name: allowed for name, allowed in options.where.items() if not is_later(name)}
    try:
        whole = with_templates(table, named)
        columns = find_columns(whole, named, finder, options.target, has_label)
    except DataError:
        if not where:
            raise
        kept = with_templates(rows_where(table, where, account), named)
        return kept, find_columns(kept, named, finder, options.target, has_label)
    keys = [column_key(whole.header[index]) for index in columns.label]
    if (
        "label" not in named
        and len(keys) == 1
        and keys[0] in options.later - {*USUAL_NAMES["label"]}
    ):
        columns = columns._replace(label=[])  # The only other column is the key of a join.
    return rows_where(whole, where, account), columns


def _without_masks(files: list[list[Path]], finder: Finder, account: Account) -> list[list[Path]]:
    paths = {path for found in files for path in found}
    masks = find_masks(
        [Sample(path, folders=finder.folders_of(path)) for path in sorted(paths)], None
    )
    account.leave_out("masks", sorted(masks))
    return [[path for path in found if path not in masks] for found in files]


def describe_columns(
    table: Table, columns: Columns, options: TableOptions, account: Account
) -> None:
    """Record which columns were used."""

    def called(index: int | None) -> str:
        return "" if index is None else column_called(table.header[index])

    used = [table.header[index] for index in (columns.path, *columns.label)]
    used += [table.header[index] for index in (columns.patient, columns.split) if index is not None]
    account.used_columns.update(used)
    account.classes_from = labels_called(table, columns.label, columns.are_findings)
    account.paths_from, account.splits_from = called(columns.path), called(columns.split)
    account.patients_from = called(columns.patient)
    if columns.patient is not None and "patient" not in options.columns:
        account.patients_are = (
            "patients" if names_patients(table.header[columns.patient]) else "studies"
        )


def column_called(name: str) -> str:
    return f"the {'template' if fields_of(name) else 'column'} {name!r}"


def labels_called(table: Table, labels: list[int], are_findings: bool) -> str:
    """Return the summary's words for the label's columns, or "" if there are none."""
    names = [table.header[index] for index in labels]
    if len(names) < 2:
        return "".join(map(column_called, names))
    return f"the {'columns' if are_findings else 'one-hot columns'} {some(names)}"


def _with_other_files(
    train: list[Sample],
    path: Path,
    files: Mapping[Path, str],
    options: TableOptions,
    patient: str | None,
    finder: Finder,
    account: Account,
) -> list[Sample]:
    """Return the training samples together with those of the other splits' label files.

    A file without two labels is left out. `patient` is the training file's patient column.
    """
    others, used = [], [path]
    for file, split in files.items():
        own = finder if file.parent == path.parent else options.finder(file.parent)
        account.explained.add(file)
        try:
            table, _ = _read_table(file, options, own)
            alike = {"patient": patient} if patient and table.find(patient) is not None else {}
            own_options = replace(options, columns={**alike, **options.columns})
            samples, _ = _samples_of(table, "it", own_options, own, split, own_account := Account())
            if account.classes_from and len({sample.label for sample in samples} - {""}) < 2:
                raise DataError("it has no two labels")
        except DataError as error:
            name = file.name if own is finder else tail(file)
            account.left_out.append(f"{name}, since {str(error).partition(';')[0]:.200}")
            continue
        account.harmless += [f"{line}, in {file.name}" for line in own_account.harmless]
        account.left_out += own_account.left_out
        account.explained |= own_account.explained
        others += [replace(sample, split=split) for sample in samples]
        used.append(file)
    if not others:
        return train
    names = [file.name for file in used]
    account.splits_from = (
        f"the files {', '.join(names if len(set(names)) > 1 else map(tail, used))}"
    )
    return [replace(sample, split="train") for sample in train] + others
