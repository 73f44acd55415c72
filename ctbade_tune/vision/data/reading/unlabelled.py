"""New files for a model to classify, read as its training set was."""

from __future__ import annotations

import itertools
import zipfile
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account, paragraph
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.assembling.assembly import describe_batch
from ctbade_tune.vision.data.reading.assembling.patients import (
    by_pattern,
    check_pattern,
    find_patients,
)
from ctbade_tune.vision.data.reading.decoding.batch import decode_all
from ctbade_tune.vision.data.reading.finding.folders import images_in_folder
from ctbade_tune.vision.data.reading.finding.frames import pictures_in
from ctbade_tune.vision.data.reading.finding.memory import pictures_of, read_npz, samples_of_arrays
from ctbade_tune.vision.data.reading.finding.parquet import read_parquet
from ctbade_tune.vision.data.reading.finding.split_folders import shared_start
from ctbade_tune.vision.data.reading.names import PATIENT_WORDS, letters_of
from ctbade_tune.vision.data.reading.samples import Sample, listing, some
from ctbade_tune.vision.versions import reading_rules


class NewImages(NamedTuple):
    """Every list has an entry for each image; a volume gives several."""

    images: Pixels
    files: list[int]  # the same number for the slices of one file
    paths: list[Path]
    patients: list[str]
    account: Account

    @property
    def owners(self) -> list[str]:
        """The patients, with the path for each that is unknown."""
        return [who or str(path) for who, path in zip(self.patients, self.paths, strict=True)]

    def summary(self, classes: Collection[str]) -> str:
        return paragraph(
            f"Read {len(self.images)} images from {len(set(self.files))} files",
            [
                f"classes: {some(classes, 12)}, from the model",
                self.account.patients_line(self.patients),
                *self.account.closing_lines(),
            ],
        )


def read_new(
    given: Iterable[Path],
    size: int,
    channels: int,
    reading: Reading,
    classes: Collection[str],
    each_counts: bool = False,
) -> NewImages:
    """Masks, scouts and surplus slices are left out as in training, unless `each_counts`."""
    check_pattern(reading.patient)
    account = Account(patients_from=f"patient={reading.patient!r}")
    samples = []
    for is_folder, paths in itertools.groupby(given, Path.is_dir):
        for group in ([path] for path in paths) if is_folder else [list(paths)]:
            root = group[0] if is_folder else None
            found = (
                _in_folder(root, reading, account)
                if root
                else _named(group, reading, account, each_counts)
            )
            if isinstance(reading.patient, str):
                ids = by_pattern(reading.patient, found, root)
                found = [replace(s, patient=id_) for s, id_ in zip(found, ids, strict=True)]
            samples += found
    # Only so that class folders are not taken for patients, nor namesakes in them for one.
    samples = [replace(s, label=next((n for n in s.folders if n in classes), "")) for s in samples]
    whole = [replace(sample, path=sample.path.absolute()) for sample in samples]
    batch = decode_all(whole, size, channels, reading, fit=False, progress=True)
    if problems := [f"{samples[at].path}: {why}" for at, why in batch.problems.items()]:
        raise DataError(f"{len(problems)} files cannot be read:{listing(problems)}")
    describe_batch(samples, batch, account)
    # Pooling strangers would be a wrong answer, so volumes join only in a patient's own folder.
    for at in {picture.sample for picture in batch.pictures if picture.facts.frame is not None}:
        if not any(letters_of(name) in PATIENT_WORDS for name in samples[at].folders):
            samples[at] = replace(samples[at], folders=())
    patients = find_patients(samples, batch.pictures, account)
    account.patients_from = patients.source
    paths_read = [samples[picture.sample].path for picture in batch.pictures]
    # An array's slices are samples of their own, and share their path.
    firsts = {s.path: at for at, s in reversed(list(enumerate(samples))) if s.array is not None}
    files = [firsts.get(samples[p.sample].path, p.sample) for p in batch.pictures]
    ids = [""] * len(files) if reading.patient is False else patients.ids
    return NewImages(batch.images, files, paths_read, ids, account)


def _named(
    paths: list[Path], reading: Reading, account: Account, each_counts: bool
) -> list[Sample]:
    """Files are read as the folder that holds them all would be."""
    places = [path.absolute().parent.parts for path in paths]
    start = max(len(shared_start(places)) - (len(set(places)) == 1), 1)
    found = []
    for path, place in zip(paths, places, strict=True):
        own = [Sample(path, folders=place[start:], asked_for=each_counts or len(paths) == 1)]
        found += (
            _held_in(path, reading)
            if path.suffix.lower() in (".npz", ".parquet") and path.is_file()
            else own
        )
    files = [sample for sample in found if sample.array is None and sample.content is None]
    if each_counts or len(files) < 2:
        return found
    others = reading_rules(reading.rules).masks_among(files, account)
    return [sample for sample in found if sample.path not in others]


def _held_in(path: Path, reading: Reading) -> list[Sample]:
    """Each image or volume has the file's path, and then its number."""
    if path.suffix.lower() == ".parquet":
        return pictures_in(*read_parquet([path]))
    try:
        with zipfile.ZipFile(path) as archive:
            samples = read_npz(path, archive, reading.slices, Account(), labelled=False)
    except zipfile.BadZipFile:
        raise DataError(f"{path} is not a whole npz file; copy or download it again") from None
    return [
        replace(s, path=path / s.path.name.partition("-")[0], patient="", split="") for s in samples
    ]


def _in_folder(folder: Path, reading: Reading, account: Account) -> list[Sample]:
    start = len(folder.parts)
    found = [replace(s, folders=s.path.parts[start:-1]) for s in images_in_folder(folder)]
    others = reading_rules(reading.rules).not_to_classify(found, account)
    found = [sample for sample in found if sample.path not in others]
    if len({sample.folders for sample in found}) > 1:
        return found
    return [replace(s, folders=(folder.name, *s.folders)) for s in found]  # it may be a patient's


def read_volumes(
    volumes: Any, size: int, channels: int, reading: Reading
) -> tuple[Pixels, list[str]]:
    """The slices of (N, D, H, W) or (N, H, W, D), and for each the volume that it is of."""
    samples = samples_of_arrays(volumes, [""] * len(volumes), slices=reading.slices)
    batch = decode_all(samples, size, channels, reading, fit=False, progress=False)
    return batch.images, [sample.patient for sample in samples]


def read_arrays(images: Any, size: int, channels: int, reading: Reading) -> Pixels:
    """Deep values, on the scale that was fitted to the training set."""
    samples = [Sample(Path(), array=picture) for picture in pictures_of(images, as_bytes=False)]
    batch = decode_all(samples, size, channels, reading, fit=False, progress=False)
    if batch.problems or not all(s.array.ndim == 2 or s.array.shape[2] <= 4 for s in samples):
        raise ValueError(f"got an array of shape {images.shape}; give (N, H, W) or (N, H, W, C)")
    return batch.images
