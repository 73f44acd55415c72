"""This module turns JSON into the rows of a table, the first of which is the header."""

from __future__ import annotations

import json
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.reading.names import splits_of

Record = dict[str, Any]


def cell_text(value: Any) -> str:
    """Return a value of JSON, a workbook or a DataFrame as a CSV file would hold it."""
    if value is None or (str(value) in ("nan", "<NA>", "NaT") and not isinstance(value, str)):
        return ""
    if isinstance(value, bytes):
        return f"<{len(value)} bytes>"
    if isinstance(value, list | tuple):
        return "|".join(map(cell_text, value))
    return unicodedata.normalize("NFC", str(value)).strip()


def parse_json(text: str, path: Path) -> Any:
    try:
        if path.suffix.lower() == ".jsonl":
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid JSON: {error}") from None


def json_rows(text: str, path: Path) -> list[list[Any]]:
    """Return the header and the rows of a JSON file.

    It may be a list of records or of names, a record on each line, an object with such a list for
    each split, an object of names and their labels or records, or COCO's three lists.
    """
    found = parse_json(text, path)
    if isinstance(found, dict):
        found = _records_in(found, path)
    if not isinstance(found, list) or any(isinstance(record, list) for record in found):
        raise DataError(
            f"{path} holds no list of records, nor a list for each split; save a CSV file of paths "
            "and labels"
        )
    return rows_of([_as_record(entry) for entry in found])


def rows_of(records: list[Record]) -> list[list[Any]]:
    """Return a header of all the records' columns, and a row for each record."""
    records = [dict(_flattened(record)) for record in records]
    header = list({key: None for record in records for key in record})
    return [header, *([record.get(key) for key in header] for record in records)]


def _as_record(entry: Any, name: str = "path") -> Record:
    return entry if isinstance(entry, dict) else {name: entry}


def _records_in(whole: Record, path: Path) -> list[Any] | None:
    if not any(isinstance(value, list | dict) for value in whole.values()):
        return [{"path": name, "label": label} for name, label in whole.items()]
    lists = {name: value for name, value in whole.items() if isinstance(value, list)}
    if lists.keys() >= {"images", "annotations", "categories"}:
        return _coco_records(lists, path)
    if splits := splits_of(lists):
        entries = [(name, entry) for name in splits for entry in lists[name]]
        # A bare name beside records belongs in their first column, which is usually the image.
        keys = (key for _, entry in entries if isinstance(entry, dict) for key in entry)
        first = "image" if "image" in (names := list(dict.fromkeys(keys))) else [*names, "path"][0]
        return [{**_as_record(entry, first), "split": splits[name]} for name, entry in entries]
    if all(isinstance(value, dict) for value in whole.values()):
        return [{"path": name, **record} for name, record in whole.items()]
    return None


def _coco_records(lists: dict[str, list[Any]], path: Path) -> list[Record]:
    """Return a record for each image, whose label lists the categories of its annotations."""
    try:
        names = {category["id"]: str(category["name"]) for category in lists["categories"]}
        found = defaultdict(set)
        for annotation in lists["annotations"]:
            found[annotation["image_id"]].add(names[annotation["category_id"]])
        return [
            {"file_name": image["file_name"], **image, "label": sorted(found[image["id"]])}
            for image in lists["images"]
        ]
    except (KeyError, TypeError) as error:
        raise DataError(
            f"{path} is in COCO's form, but an entry lacks or misnames {error}; mend it, or save a "
            "CSV file of paths and labels"
        ) from None


def _flattened(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a record's columns and values.

    Nested objects give columns such as `data.image`, and a list of objects gives a list in each
    cell.
    """
    for key, value in record.items():
        inner = value if isinstance(value, list) else [value]
        if not (inner and all(isinstance(item, dict) for item in inner)):
            yield prefix + key, value
            continue
        cells = defaultdict(list)
        for name, cell in (pair for item in inner for pair in _flattened(item, f"{prefix}{key}.")):
            cells[name].append(cell_text(cell))
        yield from ((name, list(dict.fromkeys(own))) for name, own in cells.items())
