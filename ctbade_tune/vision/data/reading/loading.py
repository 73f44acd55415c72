"""`load_images`: any supported source to an `ImageSet`."""

from __future__ import annotations

import logging
import os
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctbade_tune.checks import check_between, check_whole
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading import covid_ct, folders
from ctbade_tune.vision.data.reading.batch import decode_all
from ctbade_tune.vision.data.reading.manifest import (
    Where,
    check_label_spellings,
    matches,
    read_manifest,
)
from ctbade_tune.vision.data.reading.samples import DataError, Sample, listing

_log = logging.getLogger("ctbade_tune")


def load_images(
    source: str | os.PathLike[str],
    size: int = 64,
    *,
    columns: Mapping[str, str] | None = None,
    where: Where | None = None,
    merge: Mapping[str, str] | None = None,
    image_root: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    color: bool | None = None,
    skip_unreadable: bool = False,
    progress: bool = True,
) -> ImageSet:
    """Read labelled images, each stretched to `size` by `size` pixels.

    Args:
        source: class folders, a zip of them, a CSV manifest, the COVID-CT layout, or
            "covid-ct" to download that set.
        columns: a manifest's own names for "path", "label", "patient" and "split".
        where: keep only rows such as `{"view": ["PA", "AP*"]}`.
        merge: rename labels by the first pattern that fits: `{"*covid*": "COVID", "*": "other"}`.
        image_root: what a manifest's paths start from; by default its folder, or `images` there.
        encoding: of a manifest that is neither Unicode nor Windows-1252.
        color: by default a set is colour if more than one image in twenty is.
        skip_unreadable: leave out missing, damaged and unlabelled files, and do not refuse.
    """
    check_whole("size", size)
    check_between("size", size, 4, 2048)
    path = Path(source).expanduser().absolute()
    if source == covid_ct.NAME and not path.exists():
        path = covid_ct.download(progress)
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist; give a folder, a zip, a CSV manifest, or {covid_ct.NAME!r}"
        )
    with ExitStack() as stack:
        if path.is_file() and not zipfile.is_zipfile(path) and path.suffix.lower() != ".zip":
            root = Path(image_root).expanduser().absolute() if image_root else None
            samples = read_manifest(path, columns, where, root, encoding)
        elif columns or where or image_root or encoding:
            raise ValueError(f"columns, where, image_root and encoding need a CSV file, not {path}")
        else:
            samples = _samples_in(path, stack)
        samples = _relabel(samples, merge or {})
        unlabelled = [f"{sample.path}: has no label" for sample in samples if not sample.label]
        samples = [sample for sample in samples if sample.label]
        batch = decode_all(samples, size, None if color is None else 3 if color else 1, progress)

    problems = unlabelled + [f"{samples[at].path}: {why}" for at, why in batch.problems.items()]
    if problems and not (skip_unreadable and batch.files):
        raise DataError(
            f"{len(problems)} of {len(samples) + len(unlabelled)} files cannot be used; mend them, "
            f"or leave them out with skip_unreadable=True (--skip-unreadable):{listing(problems)}"
        )
    if problems:
        _log.warning("%d unusable files are left out, such as %s", len(problems), problems[0])
    samples = [sample for at, sample in enumerate(samples) if at not in batch.problems]
    classes = sorted({sample.label for sample in samples})
    check_label_spellings(set(classes))
    numbers = {name: number for number, name in enumerate(classes)}
    return ImageSet(
        images=batch.images,
        labels=np.array([numbers[sample.label] for sample in samples], dtype=np.intp),
        classes=classes,
        paths=[str(sample.path) for sample in samples],
        patients=[sample.patient for sample in samples],
        splits=[sample.split for sample in samples],
        thumbnails=batch.thumbnails,
        name=Path(os.path.normpath(path)).name,
        files=batch.files,
        skipped=problems,
    )


def _samples_in(path: Path, stack: ExitStack) -> list[Sample]:
    if covid_ct.has_layout(path):
        return covid_ct.read_layout(path)
    if path.is_dir():
        return folders.label_by_folder(folders.images_in_folder(path), path)
    try:
        archive = stack.enter_context(zipfile.ZipFile(path))
    except zipfile.BadZipFile:
        raise DataError(f"{path} is not a whole zip archive; copy or download it again") from None
    if "[Content_Types].xml" in archive.namelist():
        raise DataError(f"{path} is a workbook; save the manifest as CSV")
    return folders.label_by_folder(folders.images_in_archive(archive, path), path)


def _relabel(samples: list[Sample], merge: Mapping[str, str]) -> list[Sample]:
    labels = sorted({sample.label for sample in samples} - {""})
    for pattern, new in merge.items():
        if not isinstance(new, str) or not any(matches(label, pattern) for label in labels):
            raise DataError(
                f"merge has {pattern!r}: {new!r}; write {{'old label': 'new label'}}, with old "
                f"labels from {labels!r:.600}"
            )
    renamed = {
        label: next((new for pattern, new in merge.items() if matches(label, pattern)), label)
        for label in labels
    }
    return [replace(sample, label=renamed.get(sample.label, "")) for sample in samples]
