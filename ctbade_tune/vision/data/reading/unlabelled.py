"""New files for a model to classify, read as its training set was."""

from __future__ import annotations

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
from ctbade_tune.vision.data.reading.finding.memory import pictures_of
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
    given: Iterable[Path], size: int, channels: int, reading: Reading, classes: Collection[str]
) -> NewImages:
    """A folder stands for the images in it, without masks and scouts. Named files all count."""
    check_pattern(reading.patient)
    samples, account = [], Account(patients_from=f"patient={reading.patient!r}")
    for path in given:
        found = [Sample(path, folders=path.parts[-2:-1], asked_for=True)]
        if path.is_dir():
            found = _in_folder(path, reading, account)
        if isinstance(reading.patient, str):
            ids = by_pattern(reading.patient, found, path if path.is_dir() else None)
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
        named = (name for name in samples[at].folders if letters_of(name) in PATIENT_WORDS)
        samples[at] = replace(samples[at], folders=tuple(named))
    patients = find_patients(samples, batch.pictures, account.patients_from)
    account.patients_from = patients.source
    files = [picture.sample for picture in batch.pictures]
    ids = [""] * len(files) if reading.patient is False else patients.ids
    return NewImages(batch.images, files, [samples[at].path for at in files], ids, account)


def _in_folder(folder: Path, reading: Reading, account: Account) -> list[Sample]:
    start = len(folder.parts)
    found = [replace(s, folders=s.path.parts[start:-1]) for s in images_in_folder(folder)]
    others = reading_rules(reading.rules).not_to_classify(found, account)
    found = [sample for sample in found if sample.path not in others]
    if len({sample.folders for sample in found}) > 1:
        return found
    return [replace(s, folders=(folder.name, *s.folders)) for s in found]  # it may be a patient's


def read_arrays(images: Any, size: int, channels: int, reading: Reading) -> Pixels:
    """Deep values, on the scale that was fitted to the training set."""
    samples = [Sample(Path(), array=picture) for picture in pictures_of(images, as_bytes=False)]
    batch = decode_all(samples, size, channels, reading, fit=False, progress=False)
    if batch.problems or not all(s.array.ndim == 2 or s.array.shape[2] <= 4 for s in samples):
        raise ValueError(f"got an array of shape {images.shape}; give (N, H, W) or (N, H, W, C)")
    return batch.images
