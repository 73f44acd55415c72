"""Samples from a label file, and from those beside it that hold the other splits."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ctbade_tune.core.checks import check_among
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.labels import matches
from ctbade_tune.vision.data.reading.finding.masks import find_masks
from ctbade_tune.vision.data.reading.finding.split_folders import take_splits
from ctbade_tune.vision.data.reading.finding.tables.columns import (
    USUAL_NAMES,
    Columns,
    find_columns,
    flagged_splits,
    no_column,
)
from ctbade_tune.vision.data.reading.finding.tables.header import table_by_evidence
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder, has_image_suffix
from ctbade_tune.vision.data.reading.finding.tables.table import (
    Table,
    read_lines,
    readings_of,
    under_header,
)
from ctbade_tune.vision.data.reading.names import beside_split, split_in, splits_of
from ctbade_tune.vision.data.reading.samples import Sample, some

Where = Mapping[str, str | Sequence[str]]

_NOT_SPACED = (".xlsx", ".xlsm", ".json", ".jsonl")


@dataclass(frozen=True)
class TableOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Where = field(default_factory=dict)
    image_root: Path | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for role in self.columns:
            check_among("key of columns", role, USUAL_NAMES)


def read_manifest(path: Path, options: TableOptions, account: Account) -> list[Sample]:
    finder = Finder(path.parent, options.image_root)
    table, guessed = _read_table(path, options, finder)
    side = split_in(path.stem)[0]
    samples, columns = _samples_of(table, str(path), options, finder, side, account)
    if guessed and not all(sample.label.isascii() for sample in samples):
        account.doubts.append(
            f"{path.name} is not Unicode; if its labels look wrong, set encoding=."
        )
    if columns.split is None and side == "train":
        named = {**options.columns, "path": table.header[columns.path]}
        if columns.patient is not None and not table.has_header:
            named["patient"] = table.header[columns.patient]
        if len(columns.label) == 1:
            named["label"] = table.header[columns.label[0]]
        samples = _with_other_files(samples, path, replace(options, columns=named), finder, account)
    if not any(sample.split for sample in samples):
        samples = _with_split_lists(samples, path, account)
    return _with_folders(samples, finder, account)


def read_frame(table: Table, options: TableOptions, account: Account) -> list[Sample]:
    finder = Finder(Path.cwd(), options.image_root)
    samples, _ = _samples_of(table, "the DataFrame", options, finder, "", account)
    return _with_folders(samples, finder, account)


def _read_table(path: Path, options: TableOptions, finder: Finder) -> tuple[Table, bool]:
    def is_header(cells: list[str]) -> bool:
        given = options.columns
        names = ([str(given[r])] if r in given else USUAL_NAMES[r] for r in ("path", "label"))
        found = all(Table(cells, []).find(*each) is not None for each in names)
        return found and not any(map(has_image_suffix, cells))

    readings, guessed = readings_of(path, options.encoding)
    may_be_spaced = path.suffix.lower() not in _NOT_SPACED
    table = under_header(readings, is_header) or table_by_evidence(readings, finder, may_be_spaced)
    return table, guessed


def _samples_of(
    table: Table, name: str, options: TableOptions, finder: Finder, side: str, account: Account
) -> tuple[list[Sample], Columns]:
    """`side` is the split that the file's name mentions."""
    try:
        if not table.rows and not table.has_header:
            raise DataError("is empty: it has no column and no row")
        columns = find_columns(table, options.columns, finder)
        table = rows_where(table, options.where)
        cells, splits = table.column(columns.path), given_splits(table, columns.split)
        for (line, _), cell in zip(table.rows, cells, strict=True):
            if not cell:
                raise DataError(f"line {line}: the path is empty; fill it in or remove the row")
        hints = [split or side for split in splits]
        files = finder.locate(cells, hints, (row for _, row in table.rows))
    except DataError as error:
        raise DataError(f"{name}{',' * str(error).startswith('line')} {error}") from None
    if not any(os.path.exists(found[0]) for found in files):
        raise DataError(
            f"{name} names images that are all missing, such as {files[0][0]}; give their folder "
            "with image_root= (--image-root)"
        )
    if any(len(found) > 1 for found in files):
        files = _without_masks(files, finder, account)
        if columns.patient is None:
            columns = columns._replace(patient=columns.path)  # a row's images belong together
    describe_columns(table, columns, account)
    rows = zip(files, columns.labels(table), table.column(columns.patient), splits, strict=True)
    return [
        Sample(path, label, who, split) for found, label, who, split in rows for path in found
    ], columns


def _without_masks(files: list[list[Path]], finder: Finder, account: Account) -> list[list[Path]]:
    paths = {path for found in files for path in found}
    masks = find_masks([Sample(p, folders=finder.folders_of(p)) for p in sorted(paths)], None)
    account.leave_out("masks", sorted(masks))
    return [[path for path in found if path not in masks] for found in files]


def describe_columns(table: Table, columns: Columns, account: Account) -> None:
    def called(at: int | None) -> str:
        return "" if at is None else f"the column {table.header[at]!r}"

    account.classes_from = (
        called(columns.label[0]) if len(columns.label) == 1 else "one-hot columns"
    )
    account.patients_from, account.splits_from = called(columns.patient), called(columns.split)


def rows_where(table: Table, where: Where) -> Table:
    for name, allowed in where.items():
        if (at := table.find(name)) is None:
            raise no_column(table, name, "Name one of them in where= (--where)")
        patterns = allowed if isinstance(allowed, list | tuple | set) else [allowed]
        cells = table.column(at)
        kept = {cell for cell in set(cells) if any(matches(cell, str(p)) for p in patterns)}
        table = replace(
            table, rows=[r for r, c in zip(table.rows, cells, strict=True) if c in kept]
        )
    if not table.rows:
        raise DataError("has no rows" + (f" that match where={where!r}" if where else ""))
    return table


def given_splits(table: Table, column: int | None) -> list[str]:
    if column is not None and (flagged := flagged_splits(table, column)):
        return flagged
    cells = table.column(column)
    splits = splits_of(set(cells)) | {"": ""}
    if "train" not in splits.values():  # without it, only the plain names are evidence enough
        splits = {n: s for n, s in splits.items() if n.lower().startswith((s, "dev"))}
    for (line, _), cell in zip(table.rows, cells, strict=True):
        if cell not in splits:
            raise DataError(
                f"line {line}: split {cell!r} is not train, val or test; rename it, keep only the "
                f"others with where= (--where), or ignore the column with columns={{'split': ''}} "
                "(--column split=)"
            )
    return [splits[cell] for cell in cells]


def _with_other_files(
    train: list[Sample], path: Path, options: TableOptions, finder: Finder, account: Account
) -> list[Sample]:
    """Files named like this one but for the split. A test file without labels is left out."""
    form = beside_split(path.stem)
    beside = [p for p in sorted(path.parent.iterdir()) if p.suffix == path.suffix and p.is_file()]
    sides = splits_of([each.stem for each in beside if beside_split(each.stem) == form])
    others, names = [], [path.name]
    for file in beside:
        if (side := sides.get(file.stem, "train")) == "train":
            continue
        try:
            table, _ = _read_table(file, options, finder)
            samples, _ = _samples_of(table, "it", options, finder, side, Account())
            if len({sample.label for sample in samples} - {""}) < 2:
                raise DataError("it has no two labels")
        except DataError as error:
            account.left_out.append(f"{file.name}, since {str(error).partition(';')[0]}")
            continue
        others += [replace(sample, split=side) for sample in samples]
        names.append(file.name)
    if not others:
        return train
    account.splits_from = f"the files {', '.join(names)}"
    return [replace(sample, split="train") for sample in train] + others


def _with_split_lists(samples: list[Sample], path: Path, account: Account) -> list[Sample]:
    """Text files beside the label file that list each split's images by name."""
    lists = {file.stem: file for file in sorted(path.parent.glob("*.txt")) if file != path}
    side_of: dict[str, set[str]] = {}
    names, used = {n for s in samples for n in (s.path.name, s.path.stem)}, []
    for stem, side in splits_of(lists).items():
        lines = {line.replace("\\", "/").rpartition("/")[2] for line in read_lines(lists[stem])}
        if listed := lines & names:
            used.append(lists[stem].name)
            for name in listed:
                side_of.setdefault(name, set()).add(side)
    if len({side for sides in side_of.values() for side in sides}) < 2:
        return samples
    if len({sample.path.name for sample in samples}) < len({sample.path for sample in samples}):
        return samples  # a name alone does not tell which image is meant
    account.splits_from = f"the lists {some(used)}"
    found = (side_of.get(s.path.name) or side_of.get(s.path.stem) or {""} for s in samples)
    # `trainval` lists the validation images too, so the narrower side wins.
    return [
        replace(sample, split=min(sides, key=("test", "val", "train", "").index))
        for sample, sides in zip(samples, found, strict=True)
    ]


def _with_folders(samples: list[Sample], finder: Finder, account: Account) -> list[Sample]:
    """Splits that nothing else gives are taken from the paths."""
    folders = [finder.folders_of(sample.path) for sample in samples]
    taken = take_splits(set(folders))
    sides = {side for side, _ in taken.values()}
    in_paths = len(sides) > 1 and "train" in sides and not any(s.split for s in samples)
    if in_paths:
        account.splits_from = "the paths"
    places = (taken.get(each, ("", each)) for each in folders)
    return [
        replace(sample, folders=rest, split=side if in_paths else sample.split)
        for sample, (side, rest) in zip(samples, places, strict=True)
    ]
