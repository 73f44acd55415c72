"""Several commands share these flags, which say how to read images."""

from __future__ import annotations

import logging
import re
import shlex
import sys
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from ctbade_tune import vision
from ctbade_tune.typed import flag_of

if TYPE_CHECKING:
    from ctbade_tune.vision import ImageSet


_SAME_NAMES = (
    "image_root", "encoding", "skip_unreadable", "window", "patient", "slices", "class_level",
    "ct_offset", "dicom_key",
)  # fmt: skip


def name_and_value(text: str) -> tuple[str, str]:
    """Split a NAME=VALUE argument into its two parts."""
    name, equals, value = text.partition("=")
    if not (equals and (name or value)):
        raise ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name, value


def _window(text: str) -> str | list[float]:
    """Return the numbers of a --window argument, or its text if it is a name."""
    try:
        return [float(number) for number in re.split("[,/:]", text)]
    except ValueError:
        return text


def patient_pattern(text: str) -> str | bool:
    """Return the regular expression of a --patient argument, or False for "none"."""
    return False if text == "none" else text


def add_data_options(parser: ArgumentParser, draws_splits: bool = True) -> None:
    parser.add_argument(
        "data", metavar="DATA", help="class folders, a zip, a label file, an npz file, or covid-ct"
    )
    add = parser.add_argument_group("reading the data").add_argument
    targets, units = ("class", "findings", "grade", "value"), ("image", "volume", "patient")
    add("--target", choices=targets, help="what is predicted; default: class, or a model's own")
    add("--unit", choices=units, help="what has one label; default: volume for scans, else image")
    for flag, form, purpose in (
        (
            "--column",
            "ROLE=NAME",
            "the path, label, patient, split or site column, or a {template}; repeat label for "
            "findings",
        ),
        ("--where", "COLUMN=VALUE", "keep such rows; repeat a column to allow more values"),
        ("--merge", "OLD=NEW", "rename labels; * stands for any text, and no OLD for a blank"),
        ("--as-split", "VALUE=SPLIT", "what a split column's value means: train, val or test"),
        ("--from-path", "ROLE=REGEX", "finds the label, patient, split or site in a path"),
    ):
        add(flag, action="append", default=[], type=name_and_value, metavar=form, help=purpose)
    if draws_splits:
        purpose, form = "these rows' patients are the test split; repeatable", "COLUMN=VALUE"
        add(
            "--test-where",
            action="append",
            default=[],
            type=name_and_value,
            metavar=form,
            help=purpose,
        )
    joined = "a further table, or lists of splits; KEY is a shared column, or OURS=THEIRS"
    add("--join", action="append", default=[], metavar="FILE[:KEY]", help=joined)
    add("--dicom-key", metavar="NAME", help="the DICOM attribute by which rows name their files")
    add("--image-root", metavar="DIR", help="where the label file's images are")
    add("--encoding", help="of a label file in a code page other than Windows-1252")
    add("--skip-unreadable", action="store_true", help="leave out unusable files")
    add("--window", type=_window, metavar="NAME|C,W", help="for CT: lung (the default), soft, ...")
    add(
        "--patient",
        type=patient_pattern,
        metavar="REGEX",
        help="finds the patient in a path; or none",
    )
    add("--slices", type=int, metavar="N", help="of each volume or series; default: all")
    add("--class-level", type=int, metavar="N", help="the level of folders that holds the classes")
    add("--ct-offset", type=float, metavar="N", help="what water is stored as in CT, such as 1024")
    # This keeps an abbreviation working that later flags made ambiguous.
    add("--c", dest="column", action="append", type=name_and_value, help=SUPPRESS)
    # So that argparse takes `--window -600,1500` for a value, as it does `-600`.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


@contextmanager
def without_warnings() -> Iterator[None]:
    """Hide the reader's warnings, since the summary and the audit print all of them anyway."""
    log, handler = logging.getLogger("ctbade_tune"), logging.NullHandler()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def reading_keywords(options: Namespace) -> dict[str, Any]:
    """Return the keywords of `load_images` that the flags of `add_data_options` stand for."""
    columns: dict[str, Any] = dict(options.column)
    labels = list(dict.fromkeys(name for role, name in options.column if role == "label"))
    if len(labels) > 1 and (options.target == "findings" or "model" in options):
        columns["label"] = labels
    elif len(labels) > 1:
        cure = "to predict them all, give --target findings"
        print(f"Warning: only the last --column label= counts; {cure}", file=sys.stderr)
    mappings = {
        "columns": columns,
        "where": _by_column(options.where),
        "merge": dict(options.merge),
        "join": dict(map(_file_and_key, options.join)),
        "as_split": dict(options.as_split),
        "from_path": dict(options.from_path),
    }
    chosen = {name: value for name in ("target", "unit") if (value := getattr(options, name))}
    return mappings | chosen | {name: getattr(options, name) for name in _SAME_NAMES}


def reading_words(options: Namespace) -> list[str]:
    """Return the data and the flags that read it, for another command to read it alike."""
    words = [str(options.data)]
    for name in "column", "where", "test_where", "merge", "as_split", "from_path":
        words += [_flag(name, "=".join(pair)) for pair in getattr(options, name)]
    words += [_flag("join", text) for text in options.join]
    for name in "target", "unit", *_SAME_NAMES:
        value = getattr(options, name)
        if name == "patient" and value is False:
            value = "none"
        words += [] if value is None or value is False else [_flag(name, value)]
    return words


def _flag(name: str, value: object) -> str:
    flag = flag_of(name)
    text = ",".join(map(str, value)) if isinstance(value, list) else value
    return flag if value is True else f"{flag}={text}"


def _file_and_key(text: str) -> tuple[str, str]:
    """Split a --join argument at the colon after the file's extension, if it has one."""
    found = re.fullmatch(r"(.*?\.\w+):([^/\\]*)", text)
    return (found[1], found[2]) if found else (text, "")


def _by_column(pairs: list[tuple[str, str]]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for column, value in pairs:
        values.setdefault(column, []).append(value)
    return values


def load_data(options: Namespace, size: int | None, **more: Any) -> ImageSet:
    more["test_where"] = _by_column(options.test_where)
    with without_warnings():
        return vision.load_images(options.data, size, **reading_keywords(options), **more)


def save_manifest(options: Namespace, data: ImageSet) -> None:
    """Write the data's manifest, and print the command that reads it back."""
    from ctbade_tune.vision.data.manifest import write_manifest
    from ctbade_tune.vision.data.reading.sources import existing

    names = "window", "slices", "ct_offset", "target", "unit"
    pixels = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    with without_warnings():
        read = partial(vision.load_images, size=data.size, **pixels)
        write_manifest(data, existing(options.data, False), options.manifest, read)
    flags = "".join(f" {_flag(name, value)}" for name, value in pixels.items())
    back = f"ctbade-tune audit {shlex.quote(str(options.manifest))}{flags}"
    print(f"Wrote the manifest. Check it, edit it, and give it back: {back}", file=sys.stderr)
