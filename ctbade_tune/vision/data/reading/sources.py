"""This module runs the stages for any supported source: finding, decoding and assembling."""

from __future__ import annotations

import os
import tarfile
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ctbade_tune.core.checks import check_between, check_whole
from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.greys import RULES, Reading, window_of
from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions, assemble
from ctbade_tune.vision.data.reading.assembling.labelled import LabelledImages
from ctbade_tune.vision.data.reading.assembling.patients import check_pattern, with_pattern
from ctbade_tune.vision.data.reading.decoding.opening import (
    HEAD_BYTES,
    LFS_POINTER,
    looks_like_image,
)
from ctbade_tune.vision.data.reading.finding import covid_ct, folders, frames, memory, parquet
from ctbade_tune.vision.data.reading.finding.finding_labels import relabel_findings
from ctbade_tune.vision.data.reading.finding.inventory import account_for_folder
from ctbade_tune.vision.data.reading.finding.labels import relabel
from ctbade_tune.vision.data.reading.finding.tables.columns import SITE
from ctbade_tune.vision.data.reading.finding.tables.manifest import (
    TableOptions,
    Where,
)
from ctbade_tune.vision.data.reading.finding.tables.settled import is_settled, read_settled
from ctbade_tune.vision.data.reading.finding.tables.templates import Named, each_named
from ctbade_tune.vision.data.reading.samples import Sample
from ctbade_tune.vision.targets import CLASS, Findings

_SOURCES = "a folder, a zip, a label file, an npz or a parquet file"


def table_options(
    columns: Named | None,
    where: Where | None,
    image_root: str | os.PathLike[str] | None,
    encoding: str | None,
) -> TableOptions:
    root = Path(image_root).expanduser().absolute() if image_root else None
    return TableOptions(columns or {}, where or {}, root, encoding)


def read_source(
    source: Any,
    decoding: DecodeOptions,
    options: TableOptions,
    merge: Mapping[str, str],
    class_level: int | None,
) -> LabelledImages:
    """Return the labelled images of a path, a DataFrame or a Dataset."""
    site = dict(each_named(options.columns)).get(SITE, "")
    check_whole("class_level", class_level)
    account, patient, root = Account(), decoding.reading.patient, options.image_root
    has_options, options = options != TableOptions(), replace(options, target=decoding.target)
    if not isinstance(source, str | os.PathLike):
        if class_level:
            raise ValueError("class_level and rules need files, not data in memory")
        if hasattr(source, "itertuples"):
            samples = frames.read_dataframe(source, options, decoding.reading.slices, account)
        else:
            samples = memory.read_dataset(source, decoding.reading.slices, decoding.target)
        samples = _with_patients(
            _relabelled(samples, merge, True, decoding, account), patient, root, account
        )
        return replace(
            assemble(samples, type(source).__name__, decoding, account), site_column=site
        )

    path = existing(source, decoding.progress)
    with ExitStack() as stack:
        name, path = (
            Path(os.path.normpath(path)).name,
            decoding.labelling.described_by(path, class_level),
        )
        archive = _archive(path, stack)
        is_table = (path.is_file() and not archive) or _is_parquet(path)
        if has_options and not is_table:
            raise ValueError(
                f"columns, where, image_root and encoding need a label file, not {path}"
            )
        if class_level and (is_table or (archive and memory.is_npz(archive))):
            raise ValueError(f"class_level needs a folder or a zip of folders, not {path}")
        if is_table and path.is_file() and is_settled(path):
            samples = read_settled(path, options, partial(_members, stack, decoding), account)
            if merge or decoding.target == Findings.name:
                samples = _relabelled(samples, merge, False, decoding, account)
        else:
            samples = _samples_in(path, archive, options, class_level, decoding, account)
            samples = _relabelled(samples, merge, is_table, decoding, account)
        samples = _with_patients(
            samples, patient, root or (path.parent if is_table else path), account
        )
        # COVID-CT's file names number the cases within each paper, so they identify no patient.
        infer = bool(patient) or not covid_ct.has_layout(path)
        return replace(assemble(samples, name, decoding, account, infer), site_column=site)


def _relabelled(
    samples: list[Sample],
    merge: Mapping[str, str],
    is_table: bool,
    decoding: DecodeOptions,
    account: Account,
) -> list[Sample]:
    """Return one sample for each file and split, with `merge` applied as suits the target."""
    if decoding.target == Findings.name:
        return relabel_findings(samples, merge, account)
    merged = decoding.labelling.relabel if decoding.target == CLASS else relabel
    return merged(samples, merge, is_table, account)


def read_in_memory(
    images: Any,
    labels: Any,
    patients: Any,
    splits: Any,
    size: int | None,
    window: Any,
    target: str,
    unit: str | None,
) -> LabelledImages:
    """Return the labelled images of arrays, by default at their median longer side."""
    samples = memory.samples_of_arrays(
        images, labels, patients, splits, target=target, are_volumes=unit == "volume"
    )
    if size is None:
        sides = sorted(max(sample.array.shape[:2]) for sample in samples)
        size = min(max(sides[len(sides) // 2], 4), 2048)
    account = Account(
        classes_from="the labels given",
        patients_from="the ids given",
        splits_from="the splits given",
    )
    reading = checked_reading(size, window, None, None, RULES)
    decoding = DecodeOptions(size, reading, target=target, unit=unit)
    samples = _relabelled(samples, {}, False, decoding, account)
    if unlabelled := [sample.path.name for sample in samples if not sample.label]:
        raise DataError(f"image {unlabelled[0]} has no label; give each image one, or leave it out")
    return assemble(samples, "arrays", decoding, account)


def checked_reading(
    size: int | None,
    window: Any,
    patient: str | bool | None,
    slices: int | None,
    rules: int,
    ct_offset: float | None = None,
) -> Reading:
    """Return the `Reading` that these options ask for, after checking each of them."""
    check_whole("size", size)
    if size is not None:
        check_between("size", size, 4, 2048)
    check_whole("slices", slices)
    check_whole("rules", rules)
    check_between("rules", rules, 1, RULES)
    check_pattern(patient)
    reading = Reading(int(rules), slices=slices and int(slices), patient=patient)
    if ct_offset is not None:
        check_between("ct_offset", ct_offset, -1e6, 1e6)
        reading = replace(reading, ct_offset=float(ct_offset), deep_is_ct=True)
    return (
        reading if window is None else replace(reading, window=window_of(window), deep_is_ct=True)
    )


def existing(source: str | os.PathLike[str], progress: bool) -> Path:
    """Return the source's absolute path, or refuse it if it is missing.

    The name "covid-ct" downloads that set, unless there is such a path.
    """
    path = Path(source).expanduser().absolute()
    if source == covid_ct.NAME and not path.exists():
        path = covid_ct.download(progress)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give {_SOURCES}, or {covid_ct.NAME!r}")
    return path


def _archive(path: Path, stack: ExitStack) -> zipfile.ZipFile | None:
    """Return the opened zip or npz, or None for a folder, a parquet file or a label file.

    A workbook is a zip too, but counts as a label file. Other archives and lone images are refused.
    """
    if path.is_dir() or _is_parquet(path):
        return None
    if not zipfile.is_zipfile(path) and path.suffix.lower() not in (".zip", ".npz", ".xlsx"):
        head = Sample(path).read(HEAD_BYTES)
        if looks_like_image(head) or head.startswith(b"\x93NUMPY"):
            raise DataError(f"{path} holds images but no labels; give {_SOURCES}")
        if path.name.lower().endswith((".rar", ".7z", ".gz")) or (
            tarfile.is_tarfile(path) and head
        ):
            raise DataError(f"{path} is an archive other than a zip; unpack it first")
        if head.startswith(LFS_POINTER):
            raise DataError(f"{path} is a Git LFS pointer; run `git lfs pull` in the clone")
        return None
    try:
        archive = stack.enter_context(zipfile.ZipFile(path))
    except zipfile.BadZipFile:
        raise DataError(f"{path} is not a whole zip archive; copy or download it again") from None
    return None if "[Content_Types].xml" in archive.namelist() else archive


def _samples_in(
    path: Path,
    archive: zipfile.ZipFile | None,
    options: TableOptions,
    class_level: int | None,
    decoding: DecodeOptions,
    account: Account,
) -> list[Sample]:
    """Return the labelled samples at a path, by the reader for its kind of source."""
    if _is_parquet(path):
        frame, rows = parquet.read_parquet(parquet.parquet_files(path))
        samples = frames.read_dataframe(frame, options, decoding.reading.slices, account, rows)
        account.explained |= {row.parent for row in rows}
    elif path.is_file() and not archive:
        return decoding.labelling.read_table(path, options, account)
    elif archive and memory.is_npz(archive):
        account.classes_from = account.splits_from = account.patients_from = "the arrays"
        return memory.read_npz(
            path, archive, decoding.reading.slices, account, target=options.target
        )
    elif covid_ct.has_layout(path):
        samples = covid_ct.read_layout(path, account)
    else:
        found = (
            folders.images_in_archive(archive, path) if archive else folders.images_in_folder(path)
        )
        samples = decoding.labelling.label_by_folder(
            found, path, class_level, account, decoding.matcher
        )
    if archive or path.is_dir():
        account_for_folder(path, archive, samples, account)
    return samples


def _is_parquet(path: Path) -> bool:
    """Return whether this is a parquet file, or a folder that has such files and no images."""
    if path.is_file():
        return path.suffix.lower() == ".parquet"
    return bool(parquet.parquet_files(path)) and not any(
        sample.path.suffix for sample in folders.images_in_folder(path)
    )


def _members(stack: ExitStack, decoding: DecodeOptions, path: Path) -> dict[Path, list[Sample]]:
    """Return the samples in a zip, an npz or a parquet file, by their paths in a manifest."""
    if _is_parquet(path):
        samples = frames.pictures_in(*parquet.read_parquet([path]))
    elif not (archive := _archive(path, stack)):
        samples = []
    elif memory.is_npz(archive):
        samples = memory.read_npz(
            path, archive, decoding.reading.slices, Account(), target=decoding.target
        )
    else:
        samples = folders.images_in_archive(archive, path)
    return {path / sample.path: [sample] for sample in samples}


def _with_patients(
    samples: list[Sample], patient: str | bool | None, root: Path | None, account: Account
) -> list[Sample]:
    """Return the samples with the patients that the `patient` pattern finds, if it is one."""
    if not isinstance(patient, str):
        return samples
    account.patients_from, account.patients_are = f"patient={patient!r}", ""
    found = with_pattern(samples, patient, root)
    return [
        replace(sample, patient=id_, tie=None) for sample, id_ in zip(samples, found, strict=True)
    ]
