"""New files for a model to classify, read as its training set was."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ctbade_tune.vision.data.account import Account, paragraph
from ctbade_tune.vision.data.greys import Pixels, Reading
from ctbade_tune.vision.data.reading.assembly import describe_batch
from ctbade_tune.vision.data.reading.batch import decode_all
from ctbade_tune.vision.data.reading.folders import images_in_folder
from ctbade_tune.vision.data.reading.masks import find_masks
from ctbade_tune.vision.data.reading.memory import pictures_of
from ctbade_tune.vision.data.reading.names import split_in
from ctbade_tune.vision.data.reading.patients import by_pattern, check_pattern, find_patients
from ctbade_tune.vision.data.reading.samples import DataError, Sample, listing, some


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
            start = len(path.parts)
            found = [replace(s, folders=s.path.parts[start:-1]) for s in images_in_folder(path)]
            masks = find_masks(found, None) if reading.rules > 1 else set()
            account.leave_out("masks", sorted(masks))
            found = [sample for sample in found if sample.path not in masks]
        if isinstance(reading.patient, str):
            ids = by_pattern(reading.patient, found, path if path.is_dir() else None)
            found = [replace(s, patient=id_) for s, id_ in zip(found, ids, strict=True)]
        for sample in found:
            folders = (n for n in sample.folders if n not in classes and not split_in(n)[0])
            samples.append(replace(sample, folders=tuple(folders)))
    whole = [replace(sample, path=sample.path.absolute()) for sample in samples]
    batch = decode_all(whole, size, channels, reading, fit=False, progress=True)
    if problems := [f"{samples[at].path}: {why}" for at, why in batch.problems.items()]:
        raise DataError(f"{len(problems)} files cannot be read:{listing(problems)}")
    describe_batch(samples, batch, account)
    patients = find_patients(samples, batch.pictures, account.patients_from)
    account.patients_from = patients.source
    files = [picture.sample for picture in batch.pictures]
    ids = [""] * len(files) if reading.patient is False else patients.ids
    return NewImages(batch.images, files, [samples[at].path for at in files], ids, account)


def read_arrays(images: Any, size: int, channels: int, reading: Reading) -> Pixels:
    """Deep values, on the scale that was fitted to the training set."""
    samples = [Sample(Path(), array=picture) for picture in pictures_of(images, as_bytes=False)]
    batch = decode_all(samples, size, channels, reading, fit=False, progress=False)
    if batch.problems or not all(s.array.ndim == 2 or s.array.shape[2] <= 4 for s in samples):
        raise ValueError(f"got an array of shape {images.shape}; give (N, H, W) or (N, H, W, C)")
    return batch.images
