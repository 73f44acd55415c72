"""This module gathers the evidence in the source itself: columns, folder levels and sidecars."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.finding.extras.joining import (
    SIDECARS,
    read_sidecars,
    sidecar_of,
)
from ctbade_tune.vision.data.reading.finding.extras.keys import Keys
from ctbade_tune.vision.data.reading.finding.tables.table import column_key, in_runs
from ctbade_tune.vision.data.reading.finding.tables.templates import each_named, fields_of
from ctbade_tune.vision.data.reading.index import Index
from ctbade_tune.vision.data.reading.stock.evidence import (
    COLUMN,
    LEVEL,
    MOST_COLUMNS,
    SIDECAR,
    Evidence,
    Files,
    Understood,
)

_MOST_SIDECARS = 300
_DICOM_NAMES = {
    "00100020": "PatientID", "00080060": "Modality", "00280004": "PhotometricInterpretation",
    "00280101": "BitsStored",
}  # fmt: skip


def unused_columns(index: Index, keys: Keys, understood: Understood) -> Iterator[Evidence]:
    named = [name for _, name in each_named(index.options.columns)]
    used = {column_key(name) for name in (*index.account.used_columns, *named)}
    # A column that makes a part of the path may hold the patient too.
    used -= {column_key(field) for name in named for field in fields_of(name)}
    for name in keys.header[:MOST_COLUMNS]:
        if name and column_key(name) not in used:
            subject = f"The column {name!r}"
            yield Evidence(COLUMN, _plain_name(name), subject, keys.column(name), understood, name)


def folder_levels(keys: Keys, understood: Understood) -> Iterator[Evidence]:
    if keys.root is None or os.path.isabs(keys.paths[0]):
        return
    for depth in range(keys.depth):
        subject, pattern = f"Level {depth + 1} of the folders", f"^{'[^/]+/' * depth}([^/]+)/"
        yield Evidence(LEVEL, "", subject, keys.level(depth), understood, pattern)


def name_endings(understood: Understood) -> Evidence:
    """Return the last word of each file's name, where scans often have their sequence."""
    pattern = r"[_-]([A-Za-z0-9]+)[.][^/_]*$"
    cells = [found[1] if (found := re.search(pattern, own)) else "" for own in understood.paths]
    return Evidence(LEVEL, "", "The end of the files' names", cells, understood, pattern)


def sidecars(index: Index, files: Files) -> Iterator[Evidence]:
    """Yield the keys of the JSON files that are named as the images are."""
    keys, understood = files.part(in_runs(len(files.keys.samples), _MOST_SIDECARS))
    if set(map(str, index.account.beside)).isdisjoint(map(str, map(sidecar_of, keys.samples))):
        return
    with suppress(DataError, OSError):
        table, _ = read_sidecars(keys.samples)
        for at, key in enumerate(table.header[: 3 * MOST_COLUMNS]):
            name, column = _plain_name(key), keys.added_name(key, "sidecar")
            subject, join = f"The key {name!r} of the images' JSON files", {SIDECARS: ""}
            yield Evidence(SIDECAR, name, subject, table.column(at), understood, column, join)


def _plain_name(key: str) -> str:
    """Return a column's name, with the attribute's name for a tag's number in DICOM's JSON."""
    tag, _, rest = key.partition(".")
    return _DICOM_NAMES.get(tag, key) if rest == "Value" else key
