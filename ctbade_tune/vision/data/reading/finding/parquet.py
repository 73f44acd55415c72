"""This module reads parquet files that hold the pictures themselves, as Hugging Face's do."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.names import split_in, splits_of

SPLIT_COLUMN = "split of the file"

_SHARD = re.compile(r"[-_]\d+(-of-\d+)?(-[0-9a-f]{8,})?$")


def parquet_files(source: Path) -> list[Path]:
    """Return the parquet files of a folder, or a file with the other shards of its split.

    A training split's file also brings the files of the other splits.
    """
    if source.is_dir():
        return [
            path
            for pattern in ("*", "*/*", "*/*/*")
            for path in sorted(source.glob(f"{pattern}.parquet"))
        ]
    beside = sorted(source.parent.glob("*.parquet"))
    splits, own = splits_of([_stem(path) for path in beside]), _stem(source)
    if splits.get(own) == "train":
        return [
            path
            for path in beside
            if _stem(path) == own or splits.get(_stem(path), "train") != "train"
        ]
    return [path for path in beside if path == source or (own in splits and _stem(path) == own)]


def _stem(path: Path) -> str:
    """Return the file's name without its extension and its shard's number."""
    return _SHARD.sub("", path.stem)


def read_parquet(files: list[Path]) -> tuple[Any, list[Path]]:
    """Return the files as one DataFrame, and a path for each row.

    Class numbers are replaced by their names, where the files' metadata has them.
    """
    import pandas as pd
    from pyarrow import ArrowException, parquet

    names = [next(filter(_names_a_split, (_stem(path), path.parent.name)), "") for path in files]
    splits, frames, paths = splits_of(names), [], []
    sets = {
        path.parent.parent if name == path.parent.name else path.parent
        for path, name in zip(files, names, strict=True)
    }
    if len(sets) > 1:
        raise DataError(f"there are several sets of parquet files; give one, such as {min(sets)}")
    order = sorted(
        range(len(files)),
        key=lambda index: ("train", "val", "test", "").index(splits.get(names[index], "")),
    )
    for file, name in ((files[index], names[index]) for index in order):
        try:
            table = parquet.read_table(file)
        except (ArrowException, OSError) as error:
            raise DataError(f"cannot read {file} ({error!s:.200}); download it again") from None
        # `to_pandas` would turn whole numbers into floats in a column that has blanks.
        columns = table.to_pydict()
        for column, classes in _class_names(table.schema.metadata).items():
            if column in columns:
                columns[column] = [_named(cell, classes) for cell in columns[column]]
        if len(set(splits.values())) > 1:
            columns[SPLIT_COLUMN] = [splits.get(name, "")] * len(table)
        frames.append(pd.DataFrame(columns, dtype=object))
        paths += [file / str(row) for row in range(len(table))]
    return pd.concat(frames, ignore_index=True), paths


def _names_a_split(name: str) -> bool:
    return bool(split_in(name)[0])


def _class_names(metadata: dict[bytes, bytes] | None) -> dict[str, list[str]]:
    """Return the class names that Hugging Face's metadata lists, by column."""
    with suppress(LookupError, TypeError, ValueError, AttributeError):
        features = json.loads((metadata or {})[b"huggingface"])["info"]["features"]
        inner = {
            name: feature[0] if isinstance(feature, list) else feature.get("feature", feature)
            for name, feature in features.items()
        }
        return {
            name: list(feature["names"]) for name, feature in inner.items() if "names" in feature
        }
    return {}


def _named(cell: Any, classes: list[str]) -> Any:
    """Return a cell with class names for its numbers, and None for -1, a withheld label."""
    if isinstance(cell, list):
        return [_named(item, classes) for item in cell]
    if isinstance(cell, int):
        return classes[cell] if 0 <= cell < len(classes) else None
    return cell
