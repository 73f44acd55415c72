"""Indexing finds a source's files with their labels, patients and splits, and decodes none."""

from __future__ import annotations

import tarfile
import zipfile
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.assembling.assembly import DecodeOptions
from ctbade_tune.vision.data.reading.assembling.patients import with_pattern
from ctbade_tune.vision.data.reading.call import PATH_ROLES, Call
from ctbade_tune.vision.data.reading.cures import NoLabels
from ctbade_tune.vision.data.reading.decoding.opening import (
    HEAD_BYTES,
    LFS_POINTER,
    looks_like_image,
)
from ctbade_tune.vision.data.reading.finding import (
    covid_ct,
    folders,
    frames,
    layout,
    memory,
    parquet,
)
from ctbade_tune.vision.data.reading.finding.extras.joining import SIDECARS, tables_to_join
from ctbade_tune.vision.data.reading.finding.extras.roles import (
    Extras,
    path_column_name,
    with_extras,
)
from ctbade_tune.vision.data.reading.finding.finding_labels import relabel_findings
from ctbade_tune.vision.data.reading.finding.inventory import account_for_folder
from ctbade_tune.vision.data.reading.finding.labels import relabel
from ctbade_tune.vision.data.reading.finding.tables.options import Shelf, TableOptions
from ctbade_tune.vision.data.reading.finding.tables.settled import is_settled, read_settled
from ctbade_tune.vision.data.reading.finding.tables.table import in_runs
from ctbade_tune.vision.data.reading.samples import Sample
from ctbade_tune.vision.targets import CLASS, Findings

SOURCES = "a folder, a zip, a label file, an npz or a parquet file"


class Index(NamedTuple):
    """An index has a sample for each file. Patterns are matched to the paths below `root`."""

    samples: list[Sample]
    account: Account
    options: TableOptions
    root: Path | None
    has_rows: bool = False  # The labels are cells, among which a mark such as NA means none.
    is_literal: bool = False  # The source is taken as it stands, and nothing beside it counts.


@dataclass
class Indexer:
    """An indexer serves one call and the trials of its cures. `stack` keeps their archives open."""

    decoding: DecodeOptions
    stack: ExitStack
    shelf: Shelf = field(default_factory=Shelf)

    def index(self, call: Call, is_trial: bool = False) -> Index:
        """Return the call's index. That of a trial may have only a sample of a large set."""
        self.decoding.labelling.check_call(
            call.join or call.from_path or call.as_split or call.dicom_key
        )
        roles = {role: path_column_name(role) for role in call.from_path if role in PATH_ROLES}
        options = TableOptions(
            {**roles, **call.columns}, call.where, call.root, call.encoding, call.target,
            call.as_split, call.dicom_key, is_trial=is_trial, shelf=self.shelf,
        )  # fmt: skip
        joined = tables_to_join(call.join, call.base, options)
        extras = Extras(joined, call.from_path, SIDECARS in call.join)
        options = replace(
            options,
            later=extras.names(options),
            joined_files=frozenset(file for own in joined for file in own.files),
        )
        try:
            found = self._find(call, options)
        except NoLabels:
            if not call.join:
                raise
            found = self._find(call, replace(options, has_label=False))
        samples, account = found.samples, found.account
        if extras:
            samples = with_extras(samples, extras, options, found.root, account)
        if call.as_split and not account.has_split_column:
            raise DataError(
                f"{option_name('as_split')} says what a split column's values mean, and no such "
                f"column was found; name it in {option_name('columns')} or "
                + option_name("from_path")
            )
        if not found.is_literal or call.merge or call.target == Findings.name:
            samples = self.relabelled(samples, call, found.has_rows or bool(call.join), account)
        if isinstance(call.patient, str):
            account.patients_from, account.patients_are = f"patient={call.patient!r}", ""
            ids = with_pattern(samples, call.patient, found.root)
            samples = [
                replace(own, patient=id_, tie=None) for own, id_ in zip(samples, ids, strict=True)
            ]
        return found._replace(samples=samples)

    def relabelled(
        self, samples: list[Sample], call: Call, has_rows: bool, account: Account
    ) -> list[Sample]:
        """Return one sample for each file and split, with `merge` applied as suits the target."""
        if call.target == Findings.name:
            return relabel_findings(samples, call.merge, account)
        merged = self.decoding.labelling.relabel if call.target == CLASS else relabel
        return merged(samples, call.merge, has_rows, account)

    def _find(self, call: Call, options: TableOptions) -> Index:
        """Return the samples that the source itself gives, by the reader for its kind."""
        account, slices, root = Account(), self.decoding.reading.slices, options.image_root
        if not isinstance(call.source, Path):
            if call.class_level:
                raise ValueError("class_level and rules need files, not data in memory")
            if hasattr(call.source, "itertuples"):
                samples = frames.read_dataframe(call.source, options, slices, account)
            else:
                samples = memory.read_dataset(call.source, slices, call.target)
            return Index(samples, account, options, root, has_rows=True)
        path = call.source
        if "label" not in call.from_path:
            path = self.decoding.labelling.described_by(path, call.class_level)
        archive = self.archive(path)
        is_parquet = self.shelf.keep(("is parquet", path), lambda: _is_parquet(path))
        is_table = (path.is_file() and not archive) or is_parquet
        for_any_table = (call.columns or call.where or call.encoding) and not options.later
        if not is_table and (root or call.dicom_key or for_any_table):
            names = ", ".join(map(option_name, ("columns", "where", "image_root", "encoding")))
            raise ValueError(
                f"{names} and {option_name('dicom_key')} need a label file, not {path}"
            )
        if call.class_level and (is_table or (archive and memory.is_npz(archive))):
            raise ValueError(f"class_level needs a folder or a zip of folders, not {path}")
        if not is_table:
            return Index(*self._in_folder(path, archive, call, options), options, path)
        root = root or path.parent
        if is_parquet:
            frame, rows = parquet.read_parquet(parquet.parquet_files(path))
            samples = frames.read_dataframe(frame, options, slices, account, rows)
            account.explained |= {row.parent for row in rows}
            if path.is_dir():
                account_for_folder(path, None, samples, account)
        elif is_settled(path):
            samples = read_settled(path, options, self._members, account)
            return Index(samples, account, options, root, is_literal=True)
        else:
            samples = self.decoding.labelling.read_table(path, options, account)
        return Index(samples, account, options, root, has_rows=True)

    def archive(self, path: Path) -> zipfile.ZipFile | None:
        return self.shelf.keep(("archive", path), lambda: _archive(path, self.stack))

    def _in_folder(
        self, path: Path, archive: zipfile.ZipFile | None, call: Call, options: TableOptions
    ) -> tuple[list[Sample], Account]:
        """Return the samples of a folder, a zip or an npz file, and keep them for trials."""
        has_classes = options.has_label and "label" not in options.columns

        def find() -> tuple[list[Sample], Account]:
            account = Account()
            if archive and memory.is_npz(archive):
                account.classes_from = account.splits_from = account.patients_from = "the arrays"
                slices = self.decoding.reading.slices
                return memory.read_npz(path, archive, slices, account, target=call.target), account
            if covid_ct.has_layout(path):
                samples = covid_ct.read_layout(path, account)
            elif has_classes:
                samples = self.decoding.labelling.label_by_folder(
                    images(), path, call.class_level, account, self.decoding.matcher
                )
            else:
                samples = layout.without_classes(
                    _thinned(images()) if options.is_trial else images(), path, account
                )
            if not options.is_trial:
                account.explained |= options.joined_files
                account_for_folder(path, archive, samples, account)
            return samples, account

        def images() -> list[Sample]:
            return self.shelf.keep(
                ("images", path),
                lambda: (
                    folders.images_in_archive(archive, path)
                    if archive
                    else folders.images_in_folder(path)
                ),
            )

        samples, account = self.shelf.keep(
            ("folder", path, call.class_level, has_classes, call.target), find
        )
        lists = {name: copy(value) for name, value in vars(account).items()}
        return _thinned(samples) if options.is_trial else samples, Account(**lists)

    def _members(self, path: Path) -> dict[Path, list[Sample]]:
        """Return the samples in a zip, an npz or a parquet file, by their paths in a manifest."""
        if _is_parquet(path):
            samples = frames.pictures_in(*parquet.read_parquet([path]))
        elif not (archive := self.archive(path)):
            samples = []
        elif memory.is_npz(archive):
            slices, target = self.decoding.reading.slices, self.decoding.target
            samples = memory.read_npz(path, archive, slices, Account(), target=target)
        else:
            samples = folders.images_in_archive(archive, path)
        return {path / sample.path: [sample] for sample in samples}


def _thinned(samples: list[Sample]) -> list[Sample]:
    """Return a sample of a large set, with every class of every split."""
    lasts = {(own.label, own.split): index for index, own in enumerate(samples)}
    return [samples[index] for index in sorted({*in_runs(len(samples)), *lasts.values()})]


def _archive(path: Path, stack: ExitStack) -> zipfile.ZipFile | None:
    """Return the opened zip or npz, or None for a folder, a parquet file or a label file.

    A workbook is a zip too, but counts as a label file. Other archives and lone images are refused.
    """
    if path.is_dir() or _is_parquet(path):
        return None
    if not zipfile.is_zipfile(path) and path.suffix.lower() not in (".zip", ".npz", ".xlsx"):
        head = Sample(path).read(HEAD_BYTES)
        if looks_like_image(head) or head.startswith(b"\x93NUMPY"):
            raise DataError(f"{path} holds images but no labels; give {SOURCES}")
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


def _is_parquet(path: Path) -> bool:
    """Return whether this is a parquet file, or a folder that has such files and no images."""
    if path.is_file():
        return path.suffix.lower() == ".parquet"
    return bool(parquet.parquet_files(path)) and not any(
        sample.path.suffix for sample in folders.images_in_folder(path)
    )
