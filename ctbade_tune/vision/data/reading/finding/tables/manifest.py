"""This module reads samples from a label file, and from those beside it for the other splits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ctbade_tune.core.checks import check_among
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.inventory import account_for_table
from ctbade_tune.vision.data.reading.finding.labels import matches
from ctbade_tune.vision.data.reading.finding.masks import find_masks
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    SITE,
    USUAL_NAMES,
    Columns,
    find_columns,
    flagged_splits,
    names_patients,
    rival_label,
)
from ctbade_tune.vision.data.reading.finding.tables.cures import (
    column_option,
    no_column,
)
from ctbade_tune.vision.data.reading.finding.tables.header import table_by_evidence
from ctbade_tune.vision.data.reading.finding.tables.locating import (
    Finder,
    has_image_suffix,
)
from ctbade_tune.vision.data.reading.finding.tables.other_splits import (
    namesakes,
    with_folders,
    with_split_lists,
)
from ctbade_tune.vision.data.reading.finding.tables.row_files import files_of_rows
from ctbade_tune.vision.data.reading.finding.tables.table import (
    Table,
    readings_of,
    under_header,
)
from ctbade_tune.vision.data.reading.finding.tables.templates import (
    Named,
    each_named,
    fields_of,
    with_templates,
)
from ctbade_tune.vision.data.reading.names import split_in, splits_of
from ctbade_tune.vision.data.reading.samples import Row, Sample, some, tail
from ctbade_tune.vision.targets import CLASS

Where = Mapping[str, str | Sequence[str]]

_NOT_SPACED = (".xlsx", ".xlsm", ".json", ".jsonl")


@dataclass(frozen=True)
class TableOptions:
    """These are the options of `load_images` that apply to a label file."""

    columns: Named = field(default_factory=dict)
    where: Where = field(default_factory=dict)
    image_root: Path | None = None
    encoding: str | None = None
    target: str = CLASS

    def __post_init__(self) -> None:
        for role in self.columns:
            check_among("key of columns", role, [*USUAL_NAMES, SITE])
            count = sum(own == role for own, _ in each_named(self.columns))
            if count != 1 and (role != "label" or not count):
                raise ValueError(
                    f"columns has {self.columns[role]!r} for {role!r}; name one column, since only "
                    "the label can have several"
                )


def read_manifest(path: Path, options: TableOptions, account: Account) -> list[Sample]:
    """Return a label file's samples, with splits from a column, other files or the paths."""
    finder = Finder(base := path.parent, options.image_root)
    table, guessed = _read_table(path, options, finder)
    named_split = split_in(path.stem)[0]
    samples, columns = _samples_of(table, str(path), options, finder, named_split, account)
    account.explained.add(path)
    if guessed and not all(sample.label.isascii() for sample in samples):
        account.doubts.append(
            f"{path.name} is not Unicode; if its labels look wrong, set encoding=."
        )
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
            finder = Finder(base := path.parent.parent, options.image_root)
    if not any(sample.split for sample in samples):
        samples = with_split_lists(samples, path, account)
    account_for_table(base, samples, account)
    return with_folders(samples, finder, account)


def read_frame(table: Table, options: TableOptions, account: Account, base: Path) -> list[Sample]:
    """Return the samples of a DataFrame's table, whose cells name files below `base`."""
    finder = Finder(base, options.image_root)
    samples, _ = _samples_of(table, "the DataFrame", options, finder, "", account)
    return with_folders(samples, finder, account)


def _read_table(path: Path, options: TableOptions, finder: Finder) -> tuple[Table, bool]:
    """Return the file's table, and whether its text encoding was guessed."""

    def is_header(cells: list[str]) -> bool:
        given = options.columns
        roles = ("path", "label")
        names = [USUAL_NAMES[role] for role in roles if role not in given]
        for name in (name for role, name in each_named(given) if role in roles):
            names += [(column,) for column in ([] if name in cells else fields_of(name)) or [name]]
        found = all(Table(cells, []).find(*spellings) is not None for spellings in names)
        return found and not any(map(has_image_suffix, cells))

    readings, guessed = readings_of(path, options.encoding)
    may_be_spaced = path.suffix.lower() not in _NOT_SPACED
    table = under_header(readings, is_header) or table_by_evidence(readings, finder, may_be_spaced)
    return table, guessed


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
        splits = given_splits(table, columns.split)
        files, picker = files_of_rows(
            table, columns, [split or named_split for split in splits], finder
        )
    except DataError as error:
        comma = "," if str(error).startswith("line") else ""
        raise DataError(f"{name}{comma} {error}") from None
    describe_columns(table, columns, options, account)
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
    try:
        whole = with_templates(table, options.columns)
        columns = find_columns(whole, options.columns, finder, options.target)
    except DataError:
        if not options.where:
            raise
        kept = with_templates(rows_where(table, options.where, account), options.columns)
        return kept, find_columns(kept, options.columns, finder, options.target)
    return rows_where(whole, options.where, account), columns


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
    """Record which columns were used, and warn if another could hold the labels."""

    def called(index: int | None) -> str:
        name = "" if index is None else table.header[index]
        return (
            "" if index is None else f"the {'template' if fields_of(name) else 'column'} {name!r}"
        )

    several = "the columns" if columns.are_findings else "the one-hot columns"
    one_hot = f"{several} {some(table.header[index] for index in columns.label)}"
    account.classes_from = called(columns.label[0]) if len(columns.label) == 1 else one_hot
    account.paths_from, account.splits_from = called(columns.path), called(columns.split)
    account.patients_from = called(columns.patient)
    if columns.patient is not None and "patient" not in options.columns:
        account.patients_are = (
            "patients" if names_patients(table.header[columns.patient]) else "studies"
        )
    if "label" not in options.columns and (rival := rival_label(table, columns)) is not None:
        account.doubts.append(
            f"The labels are from {account.classes_from}, but {called(rival)} could hold them too, "
            f"and differs. For that one, give {column_option('label', table.header[rival])}."
        )


def rows_where(table: Table, where: Where, account: Account) -> Table:
    """Return the table with only the rows that match `where`, and record how many were dropped."""
    count = len(table.rows)
    for name, allowed in where.items():
        if (index := table.find(name)) is None:
            raise no_column(table, name, "Name one of them in where= (--where)")
        patterns = allowed if isinstance(allowed, list | tuple | set) else [allowed]
        cells = table.column(index)
        kept = {
            cell for cell in set(cells) if any(matches(cell, str(pattern)) for pattern in patterns)
        }
        table = replace(
            table, rows=[row for row, cell in zip(table.rows, cells, strict=True) if cell in kept]
        )
    if not table.rows:
        raise DataError("has no rows" + (f" that match where={where!r}" if where else ""))
    if dropped := count - len(table.rows):
        account.harmless.append(f"{dropped} rows that where= does not keep")
    return table


def given_splits(table: Table, column: int | None) -> list[str]:
    """Return each row's split, or "" where it has none. A cell that names no split is refused."""
    if column is not None and (flagged := flagged_splits(table, column)):
        return flagged
    cells = table.column(column)
    splits = splits_of(set(cells)) | {"": ""}
    if "train" not in splits.values():  # without it, only the plain names are evidence enough
        splits = {
            name: split for name, split in splits.items() if name.lower().startswith((split, "dev"))
        }
    for (line, _), cell in zip(table.rows, cells, strict=True):
        if cell not in splits:
            raise DataError(
                f"line {line}: split {cell!r} is not train, val or test; rename it, keep only the "
                f"others with where= (--where), or ignore the column with columns={{'split': ''}} "
                "(--column split=)"
            )
    return [splits[cell] for cell in cells]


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
        own = finder if file.parent == path.parent else Finder(file.parent, options.image_root)
        account.explained.add(file)
        try:
            table, _ = _read_table(file, options, own)
            alike = {"patient": patient} if patient and table.find(patient) is not None else {}
            own_options = replace(options, columns={**alike, **options.columns})
            samples, _ = _samples_of(table, "it", own_options, own, split, own_account := Account())
            if len({sample.label for sample in samples} - {""}) < 2:
                raise DataError("it has no two labels")
        except DataError as error:
            name = file.name if own is finder else tail(file)
            account.left_out.append(f"{name}, since {str(error).partition(';')[0]}")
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
