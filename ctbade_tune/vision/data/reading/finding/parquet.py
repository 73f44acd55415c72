"""Parquet files that hold the pictures themselves, as Hugging Face's data sets do."""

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
    """Those of a folder. For a training split's file, also its other shards and splits."""
    if source.is_dir():
        return [p for each in ("*", "*/*", "*/*/*") for p in sorted(source.glob(f"{each}.parquet"))]
    beside = sorted(source.parent.glob("*.parquet"))
    sides, own = splits_of([_stem(each) for each in beside]), _stem(source)
    if sides.get(own) == "train":
        return [p for p in beside if _stem(p) == own or sides.get(_stem(p), "train") != "train"]
    return [each for each in beside if each == source or (own in sides and _stem(each) == own)]


def _stem(path: Path) -> str:
    return _SHARD.sub("", path.stem)


def read_parquet(files: list[Path]) -> tuple[Any, list[Path]]:
    """One DataFrame, with class names in place of their numbers; and a path for each row."""
    import pandas as pd
    from pyarrow import ArrowException, parquet

    names = [next(filter(_names_a_split, (_stem(p), p.parent.name)), "") for p in files]
    sides, frames, paths = splits_of(names), [], []
    sets = {
        p.parent.parent if name == p.parent.name else p.parent
        for p, name in zip(files, names, strict=True)
    }
    if len(sets) > 1:
        raise DataError(f"there are several sets of parquet files; give one, such as {min(sets)}")
    order = sorted(
        range(len(files)),
        key=lambda at: ("train", "val", "test", "").index(sides.get(names[at], "")),
    )
    for file, name in ((files[at], names[at]) for at in order):
        try:
            table = parquet.read_table(file)
        except (ArrowException, OSError) as error:
            raise DataError(f"cannot read {file} ({error!s:.200}); download it again") from None
        # Not `to_pandas`, which would turn whole numbers beside blanks into floats.
        columns = table.to_pydict()
        for column, classes in _class_names(table.schema.metadata).items():
            if column in columns:
                columns[column] = [_named(cell, classes) for cell in columns[column]]
        if len(set(sides.values())) > 1:
            columns[SPLIT_COLUMN] = [sides.get(name, "")] * len(table)
        frames.append(pd.DataFrame(columns, dtype=object))
        paths += [file / str(row) for row in range(len(table))]
    return pd.concat(frames, ignore_index=True), paths


def _names_a_split(name: str) -> bool:
    return bool(split_in(name)[0])


def _class_names(metadata: dict[bytes, bytes] | None) -> dict[str, list[str]]:
    with suppress(LookupError, TypeError, ValueError, AttributeError):
        features = json.loads((metadata or {})[b"huggingface"])["info"]["features"]
        inner = {
            n: f[0] if isinstance(f, list) else f.get("feature", f) for n, f in features.items()
        }
        return {name: list(each["names"]) for name, each in inner.items() if "names" in each}
    return {}


def _named(cell: Any, classes: list[str]) -> Any:
    """-1 stands for a label that is withheld."""
    if isinstance(cell, list):
        return [_named(each, classes) for each in cell]
    if isinstance(cell, int):
        return classes[cell] if 0 <= cell < len(classes) else None
    return cell
