"""New files for a model to classify are read here as its training set was."""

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
    check_pattern,
    find_patients,
)
from ctbade_tune.vision.data.reading.assembling.units import IMAGE, Slice, find_slices
from ctbade_tune.vision.data.reading.decoding.batch import decode_all
from ctbade_tune.vision.data.reading.finding.extras.roles import by_pattern
from ctbade_tune.vision.data.reading.finding.folders import images_in_folder
from ctbade_tune.vision.data.reading.finding.frames import pictures_in
from ctbade_tune.vision.data.reading.finding.memory import pictures_of, read_npz, samples_of_arrays
from ctbade_tune.vision.data.reading.finding.parquet import read_parquet
from ctbade_tune.vision.data.reading.finding.split_folders import shared_start
from ctbade_tune.vision.data.reading.names import PATIENT_WORDS, letters_of
from ctbade_tune.vision.data.reading.samples import Sample, listing, some
from ctbade_tune.vision.versions import reading_rules


class NewImages(NamedTuple):
    """These are decoded images to classify.

    Every list has an entry for each image, and a volume gives several images.
    """

    images: Pixels
    files: list[int]  # the same number for the slices of one file
    paths: list[Path]
    patients: list[str]
    account: Account
    slices: list[Slice]
    folders: list[tuple[int, Path] | None]  # a number and the path, of a folder that was given

    def summary(self, classes: Collection[str]) -> str:
        return paragraph(
            f"Read {len(self.images)} images from {len(set(self.files))} files",
            [
                *([f"classes: {some(classes, 12)}, from the model"] if classes else []),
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
    unit: str = IMAGE,
) -> NewImages:
    """Return the images of these files and folders, decoded for a model.

    Masks, scouts and surplus slices are left out as in training. With `each_counts`, every file
    that is given by name is kept.
    """
    check_pattern(reading.patient)
    account = Account(patients_from=f"patient={reading.patient!r}")
    samples, folders = list[Sample](), list[tuple[int, Path] | None]()
    for is_folder, paths in itertools.groupby(given, Path.is_dir):
        for group in ([path] for path in paths) if is_folder else [list(paths)]:
            root = group[0] if is_folder else None
            found = (
                _in_folder(root, reading, account)
                if root
                else _named_files(group, reading, account, each_counts)
            )
            if isinstance(reading.patient, str):
                ids = by_pattern(reading.patient, found, root)
                found = [
                    replace(sample, patient=id_) for sample, id_ in zip(found, ids, strict=True)
                ]
            if root and not found and each_counts:
                raise DataError(f"{root} holds no images; check its path")
            folders += [(len(samples), root) if root else None] * len(found)
            samples += found
    # These labels only keep class folders from being taken for patients, and folders of the same
    # name in two classes from being taken for one patient.
    samples = [
        replace(sample, label=next((name for name in sample.folders if name in classes), ""))
        for sample in samples
    ]
    new = decode_new(samples, size, channels, reading, unit, account)
    return new._replace(folders=[folders[file] for file in new.files])


def decode_new(
    samples: list[Sample], size: int, channels: int, reading: Reading, unit: str, account: Account
) -> NewImages:
    """Return the samples decoded for a model, with their patients and their volumes."""
    whole = [replace(sample, path=sample.path.absolute()) for sample in samples]
    batch = decode_all(whole, size, channels, reading, fit=False, progress=True)
    if problems := [f"{samples[index].path}: {why}" for index, why in batch.problems.items()]:
        raise DataError(f"{len(problems)} files cannot be read:{listing(problems)}")
    describe_batch(samples, batch, account)
    # Pooling strangers would be a wrong answer, so volumes join only in a patient's own folder.
    for index in {picture.sample for picture in batch.pictures if picture.facts.frame is not None}:
        if not any(letters_of(name) in PATIENT_WORDS for name in samples[index].folders):
            samples[index] = replace(samples[index], folders=())
    patients = find_patients(samples, batch.pictures, account)
    account.patients_from = patients.source
    paths_read = [samples[picture.sample].path for picture in batch.pictures]
    # An array's slices are samples of their own, and share their path.
    firsts = {
        sample.path: index
        for index, sample in reversed(list(enumerate(samples)))
        if sample.array is not None
    }
    files = [firsts.get(samples[picture.sample].path, picture.sample) for picture in batch.pictures]
    ids = [""] * len(files) if reading.patient is False else patients.ids
    # A file that was sent as bytes has no folder in which the others could be its neighbours.
    placed = [
        own if own.content is not None else at for own, at in zip(samples, whole, strict=True)
    ]
    slices = find_slices(placed, batch.pictures, ids, unit)
    return NewImages(batch.images, files, paths_read, ids, account, slices, [None] * len(files))


def _named_files(
    paths: list[Path], reading: Reading, account: Account, each_counts: bool
) -> list[Sample]:
    """Return the samples of files given by name, as if the folder that holds them all were read."""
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
    """Return the samples in an npz or parquet file. Each has the file's path, then its number."""
    if path.suffix.lower() == ".parquet":
        return pictures_in(*read_parquet([path]))
    try:
        with zipfile.ZipFile(path) as archive:
            samples = read_npz(path, archive, reading.slices, Account(), labelled=False)
    except zipfile.BadZipFile:
        raise DataError(f"{path} is not a whole npz file; copy or download it again") from None
    return [
        replace(
            sample,
            path=(own := path / sample.path.name.partition("-")[0]),
            patient="",
            split="",
            slice_of=sample.slice_of and (str(own), sample.slice_of[1]),
        )
        for sample in samples
    ]


def _in_folder(folder: Path, reading: Reading, account: Account) -> list[Sample]:
    """Return the samples below a folder, without those that a model should skip."""
    start = len(folder.parts)
    found = [
        replace(sample, folders=sample.path.parts[start:-1]) for sample in images_in_folder(folder)
    ]
    others = reading_rules(reading.rules).not_to_classify(found, account)
    found = [sample for sample in found if sample.path not in others]
    if len({sample.folders for sample in found}) > 1:
        return found
    # The folder itself may be a patient's, so its name counts too.
    return [replace(sample, folders=(folder.name, *sample.folders)) for sample in found]


def read_volumes(volumes: Any, size: int, channels: int, reading: Reading) -> NewImages:
    """Return the slices of (N, D, H, W) or (N, H, W, D) arrays, or of a list of volumes."""
    samples = samples_of_arrays(
        volumes, [""] * len(volumes), slices=reading.slices, are_volumes=True
    )
    batch = decode_all(samples, size, channels, reading, fit=False, progress=False)
    if batch.problems:
        raise DataError(f"a volume cannot be read: {next(iter(batch.problems.values()))}")
    files = [int(sample.path.name.partition("-")[0]) for sample in samples]
    slices, paths = (
        find_slices(samples, batch.pictures, [""] * len(files), None),
        [s.path for s in samples],
    )
    return NewImages(
        batch.images, files, paths, [""] * len(files), Account(), slices, [None] * len(files)
    )


def read_arrays(images: Any, size: int, channels: int, reading: Reading) -> Pixels:
    """Return arrays of deep values as 8-bit images, on the scale fitted to the training set."""
    samples = [Sample(Path(), array=picture) for picture in pictures_of(images, as_bytes=False)]
    batch = decode_all(samples, size, channels, reading, fit=False, progress=False)
    if batch.problems or not all(
        sample.array.ndim == 2 or sample.array.shape[2] <= 4 for sample in samples
    ):
        raise ValueError(f"got an array of shape {images.shape}; give (N, H, W) or (N, H, W, C)")
    return batch.images
