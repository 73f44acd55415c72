"""`load_images` reads any supported source into an `ImageSet`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ctbade_tune.vision.data.greys import RULES
from ctbade_tune.vision.data.imageset import ImageSet, Origin
from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions
from ctbade_tune.vision.data.reading.call import Call, Join
from ctbade_tune.vision.data.reading.finding.tables.options import Where
from ctbade_tune.vision.data.reading.finding.tables.templates import Named
from ctbade_tune.vision.data.reading.sources import (
    checked_reading,
    existing,
    read_source,
)
from ctbade_tune.vision.data.subgroups import with_test_split
from ctbade_tune.vision.targets import CLASS
from ctbade_tune.vision.versions import reading_rules


def load_images(
    source: Any,
    size: int | None = 64,
    *,
    target: str = CLASS,
    unit: str | None = None,
    columns: Named | None = None,
    where: Where | None = None,
    test_where: Where | None = None,
    merge: Mapping[str, str] | None = None,
    join: Join | None = None,
    as_split: Mapping[str, str] | None = None,
    from_path: Mapping[str, str] | None = None,
    dicom_key: str | None = None,
    image_root: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    color: bool | None = None,
    skip_unreadable: bool = False,
    progress: bool = True,
    window: str | Sequence[float] | None = None,
    patient: str | bool | None = None,
    slices: int | None = None,
    class_level: int | None = None,
    ct_offset: float | None = None,
    rules: int = RULES,
) -> ImageSet:
    """Return an `ImageSet` of labelled images, each stretched to `size` by `size` pixels.

    Args:
        source: class folders, a zip of them, a label file, an npz or a parquet file, a
            DataFrame, a Dataset, the COVID-CT layout, or "covid-ct" to download that set.
        size: pixels a side, or None for the images' own size, up to 224.
        target: what is predicted: one "class", several "findings", an ordered "grade", or a
            numeric "value".
        unit: what has one label, and is scored: the "image", the "volume" or the "patient". By
            default it is the volume if the images are slices of volumes or series.
        columns: a label file's own names for "path", "label", "patient" and "split", or
            templates over its columns, such as `{"path": "p{subject}/{slice:03}.png"}`.
            For findings, "label" may be a list of columns of flags. "site" names the column of
            the hospital or scanner, which is audited as a shortcut and gets figures of its own.
        where: keep only rows such as `{"view": ["PA", "AP*"]}`.
        test_where: the patients of such rows are the test split, in place of any other.
        merge: rename labels by the first pattern that fits: `{"*covid*": "COVID", "*": "other"}`.
        join: further tables, whose columns are added to each image's. It is a file, a list or a
            glob of them, or a dict with each one's key: `{"labels.csv": "study"}`, or
            `"ours=theirs"` if the names differ. Lists such as train.txt give their split, and
            "{stem}.json" stands for each image's JSON file.
        as_split: what a split column's values mean, such as `{"1": "train", "2": "test"}`.
        from_path: regular expressions whose first group in a path is the "label", "patient",
            "split" or "site", such as `{"label": "^([a-z]+)_"}`. Any other name makes a column.
        dicom_key: the attribute by which a label file names its files, such as "StudyInstanceUID".
        image_root: where a label file's images are; by default in or below its folder.
        encoding: the text encoding of a label file that is neither Unicode nor Windows-1252.
        color: by default a set is colour if more than one image in twenty is.
        skip_unreadable: leave out missing, damaged and unlabelled files, and do not refuse.
        progress: whether to draw a bar.
        window: for CT, a name such as "soft", or (centre, width); by default "lung".
        patient: a regular expression that finds the patient in a path; False for no patients.
        slices: how many slices to take from each volume or series, evenly spread; by default all.
        class_level: which level of folders holds the classes, as a refusal lists them.
        ct_offset: says that deep values are CT, and what water is stored as after any rescale in
            the header, such as 0, 1024 or 32768.
        rules: the version of the reading rules; docs/upgrading.md says when to name one.
    """
    reading = checked_reading(size, window, patient, slices, rules, ct_offset)
    is_path = isinstance(source, str | os.PathLike)
    reading_rules(rules).check_options(reading, class_level, in_memory=not is_path)
    decoding = DecodeOptions(size, reading, color, skip_unreadable, progress, None, target, unit)
    source = existing(source, progress) if is_path else source
    call = Call.of(
        source, target=target, columns=columns, where=where, merge=merge, join=join,
        as_split=as_split, from_path=from_path, dicom_key=dicom_key, image_root=image_root,
        encoding=encoding, class_level=class_level, patient=patient,
        skip_unreadable=skip_unreadable,
    )  # fmt: skip
    data = ImageSet(**vars(read_source(call, decoding, draws_splits=not test_where)))
    if test_where:
        data = with_test_split(data, test_where)
    if not is_path:
        return data
    pixels = {"color": color, "window": window, "slices": slices, "ct_offset": ct_offset}
    keywords: dict[str, Any] = vars(call) | pixels | {"image_root": call.root, "size": size}
    again = partial(load_images, **keywords, unit=unit, test_where=test_where, progress=progress)
    return replace(data, origin=Origin(data, again))
