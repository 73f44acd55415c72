"""This module reads samples from a DataFrame, whose cells name the pictures or hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from PIL import Image

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import Advice, Refusal, about, column_cure
from ctbade_tune.vision.data.reading.decoding.opening import HEAD_BYTES, looks_like_image
from ctbade_tune.vision.data.reading.finding.masks import mentions_masks
from ctbade_tune.vision.data.reading.finding.memory import samples_of_arrays
from ctbade_tune.vision.data.reading.finding.parquet import SPLIT_COLUMN
from ctbade_tune.vision.data.reading.finding.tables.columns import USUAL_NAMES
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.manifest import (
    columns_and_rows,
    describe_columns,
    read_frame,
)
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.records import cell_text
from ctbade_tune.vision.data.reading.finding.tables.rows import given_splits
from ctbade_tune.vision.data.reading.finding.tables.table import Table
from ctbade_tune.vision.data.reading.samples import Row, Sample


def read_dataframe(
    frame: Any,
    options: TableOptions,
    slices: int | None,
    account: Account,
    paths: Sequence[Path] | None = None,
) -> list[Sample]:
    """Return the samples of a DataFrame's rows.

    If the rows came from parquet files, `paths` has a path for each.
    """
    if frame.index.dtype.kind not in "iu" or frame.index.name:
        frame = frame.reset_index(allow_duplicates=True)
    header, rows = list(map(str, frame.columns)), list(frame.itertuples(index=False, name=None))
    rows = [tuple(map(_unwrapped, row)) for row in rows]
    held = [
        index for index in range(len(header)) if any(_is_picture(row[index]) for row in rows[:20])
    ]
    texts = [
        ["" if index in held else cell_text(cell) for index, cell in enumerate(row)] for row in rows
    ]
    table, name = (
        Table(header, list(enumerate(texts))),
        paths[0].parent if paths else "the DataFrame",
    )
    if SPLIT_COLUMN in header and table.find(*USUAL_NAMES["split"]) is None:
        options = replace(options, columns={"split": SPLIT_COLUMN, **options.columns})
    if not held:
        return read_frame(table, options, account, paths[0].parent.parent if paths else Path.cwd())
    usual = table.find(*USUAL_NAMES["path"])
    unmasked = [index for index in held if not mentions_masks(header[index])] or held
    if len(unmasked) > 1 and usual not in held and "path" not in options.columns:
        cures = [column_cure("path", header[index]) for index in unmasked]
        raise Refusal(Advice(f"{name} has several columns of pictures.", cures, is_choice=True))
    named = {"path": header[usual if usual in held else unmasked[0]], **options.columns}
    try:
        options = replace(options, columns=named)
        table, columns = columns_and_rows(table, options, Finder(Path.cwd(), None), account)
        splits = given_splits(table, columns.split, options.as_split, account)
    except DataError as error:
        raise about(name, error) from None
    describe_columns(table, columns, options, account)
    images = [rows[number][columns.path] for number, _ in table.rows]
    labels, patients = columns.labels(table), table.column(columns.patient)
    kept = [Row(table.header, cells) for _, cells in table.rows]
    if not any(isinstance(image, bytes) for image in images):
        samples = samples_of_arrays(images, labels, patients, splits, slices, options.target)
        # An array's path is its number, and a slice's begins with that.
        return [replace(own, row=kept[int(own.path.name.split("-")[0])]) for own in samples]
    places = [paths[number] if paths else Path(str(number)) for number, _ in table.rows]
    files = [image if isinstance(image, bytes) else b"" for image in images]
    samples = [
        Sample(place, label, who, split, content=file, row=row)
        for place, label, who, split, file, row in zip(
            places, labels, patients, splits, files, kept, strict=True
        )
    ]
    labelled = {sample.split for sample in samples if sample.label}
    withheld = [sample.path for sample in samples if sample.split not in {"", *labelled}]
    account.leave_out("rows of a split that has no labels", withheld)
    return [sample for sample in samples if sample.split in {"", *labelled}]


def pictures_in(frame: Any, paths: Sequence[Path]) -> list[Sample]:
    """Return unlabelled samples from the column that most likely holds the images."""
    names = sorted(
        frame.columns, key=lambda name: (name not in USUAL_NAMES["path"], mentions_masks(name))
    )
    columns = (list(map(_unwrapped, frame[name])) for name in names)
    cells = next((column for column in columns if any(map(_is_picture, column[:20]))), [])
    return [Sample(path, content=cell) for path, cell in zip(paths, cells, strict=False)]


def _unwrapped(cell: Any) -> Any:
    """Return the bytes, or else the path, of a Hugging Face image cell; any other cell as it is."""
    if isinstance(cell, Mapping) and "bytes" in cell and cell.keys() <= {"bytes", "path"}:
        return cell["bytes"] or cell.get("path")
    return cell


def _is_picture(cell: Any) -> bool:
    if isinstance(cell, bytes):
        return looks_like_image(cell[:HEAD_BYTES])
    return isinstance(cell, Image.Image) or len(getattr(cell, "shape", ())) > 1
