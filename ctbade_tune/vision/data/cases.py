"""A case is the pictures that share one label and one prediction: an image, a volume or a patient.

Splits are drawn by case, and networks are trained and scored by case.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np

from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import DataError
from ctbade_tune.typed import option
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.assembling.units import (
    IMAGE,
    PATIENT,
    VOLUME,
    Slice,
    first_conflict,
    members_of,
)
from ctbade_tune.vision.data.reading.samples import THUMBNAIL
from ctbade_tune.vision.data.stacks import MOST_DEPTH, Inputs, inputs_of, read_rows, stretch
from ctbade_tune.vision.targets.base import Labels

_DECIDING = 3
_COMPARED_CASES = 100


@dataclass(frozen=True, eq=False)
class CaseSet:
    """This shows an `ImageSet` with a row for each case. `members` has each one's images."""

    source: ImageSet
    members: list[Ints]

    @classmethod
    def of(cls, source: ImageSet) -> CaseSet:
        members = members_of(source.unit, source.slices, source.patients)
        if pair := first_conflict(members, source.labels):  # They were edited after reading.
            raise DataError(
                f"the label differs within one {source.unit}, between {source.paths[pair[0]]} and "
                f"{source.paths[pair[1]]}; give each one label, or load with {option(unit=IMAGE)}"
            )
        return cls(source, members)

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def firsts(self) -> Ints:
        """These are the rows of each case's first image, which stands for it."""
        return np.array([rows[0] for rows in self.members])

    @cached_property
    def case_of(self) -> Ints:
        """This is the case of each of the source's images."""
        return case_of_rows(self.members)

    @cached_property
    def depths(self) -> Ints:
        return np.array(list(map(len, self.members)))

    @cached_property
    def depth(self) -> int:
        """Every case is stretched to so many slices. It is 0 if the cases are single images."""
        return 0 if self.source.unit == IMAGE else min(int(self.depths.max()), MOST_DEPTH)

    @cached_property
    def are_solid(self) -> bool:
        """This says whether most cases are one volume each, which can be cut along any axis."""
        volumes = len({own.volume for own in self.source.slices})
        return bool(self.depth and 0 < volumes < 1.5 * len(self) and np.median(self.depths) > 3)

    @cached_property
    def are_continuous(self) -> bool:
        """This says whether neighbouring slices are more alike than distant ones, beyond chance."""
        gaps = []
        for case in stretch(len(self), min(len(self), _COMPARED_CASES)):
            coarse = read_rows(self.source.thumbnails, self.members[case])[:, ::4, ::4].astype(int)
            others = (np.roll(coarse, shift, 0) for shift in (len(coarse) // 2, 1))
            gaps.append(np.subtract(*(np.abs(coarse - other).mean() for other in others)))
        return bool(np.mean(gaps) > 3 * np.std(gaps) / np.sqrt(len(gaps)))

    @cached_property
    def images(self) -> Inputs:
        return inputs_of(self.source.images, self.members, self.depth)

    @cached_property
    def labels(self) -> Labels:
        return self.source.labels[self.firsts]

    @cached_property
    def patients(self) -> list[str]:
        return [self.source.patients[row] for row in self.firsts]

    @property
    def size(self) -> int:
        return self.source.size

    @property
    def channels(self) -> int:
        return self.source.channels

    def images_of(self, cases: Ints) -> Ints:
        """Return the sorted rows of these cases' images."""
        return np.flatnonzero(np.isin(self.case_of, cases))

    def name(self, case: int) -> str:
        source = self.source
        return case_name(source.unit, self.members[case], source.paths, source.patients)

    def outlines(self, cases: Ints) -> Pixels:
        """Return each case's one thumbnail, which shows its framing."""
        return merged_thumbnails(self.source.thumbnails, [self.members[case] for case in cases])

    def known_pictures(self, cases: Ints) -> tuple[Ints, Pixels]:
        """Return the rows and thumbnails by which a model knows these cases again.

        Where the unit is not the image, a volume is known as a whole.
        """
        source = self.source
        wholes = members_of(VOLUME if self.depth else IMAGE, source.slices, source.patients)
        is_wanted = np.isin(self.case_of, cases)
        wholes = [rows for rows in wholes if is_wanted[rows[0]]]
        return np.array([rows[0] for rows in wholes]), merged_thumbnails(source.thumbnails, wholes)


def case_of_rows(members: Sequence[Ints]) -> Ints:
    """Return the case of each image, given each case's images."""
    cases = np.empty(sum(map(len, members)), np.intp)
    for case, rows in enumerate(members):
        cases[rows] = case
    return cases


def on_unseen_images(unit: str, members: Sequence[Ints], depth: int) -> list[str]:
    """Return a warning if patients have more images than a model of that depth takes."""
    count = sum(len(rows) > depth for rows in members)
    if unit != PATIENT or not count:
        return []
    return [
        f"{count} patients have more than the {depth} images that the model takes of each, so it "
        "sees only so many, evenly spread. Give only the images that should count."
    ]


def deciding_rows(rows: Ints, ranked: Ints) -> list[int]:
    """Return which of a case's images lie at the first few of these places in its stack."""
    return list(dict.fromkeys(rows[stretch(len(rows), len(ranked))][ranked].tolist()))[:_DECIDING]


def merged_thumbnails(thumbnails: Pixels, members: Sequence[Ints]) -> Pixels:
    """Return one thumbnail for each group: half its mean, and half its middle picture.

    The mean alone would lose the fine detail by which two patients differ. Saved models'
    fingerprints depend on this, so it must not change.
    """
    if all(len(rows) == 1 for rows in members):
        return np.asarray(thumbnails[[rows[0] for rows in members]])
    merged = np.empty((len(members), THUMBNAIL, THUMBNAIL), np.uint8)
    for at, rows in enumerate(members):
        own = read_rows(thumbnails, rows)
        mean = own.mean(axis=0)
        mean *= own.max() / max(mean.max(), 1e-9)  # Blank slices must not darken it.
        merged[at] = np.rint((mean + own[len(own) // 2]) / 2)
    return merged


def case_name(unit: str, rows: Ints, paths: Sequence[object], patients: Sequence[str]) -> str:
    """Return a case's patient, file or folder, or the number of its array."""
    names = list(dict.fromkeys(str(paths[row]) for row in rows))
    if unit == PATIENT and (patient := patients[int(rows[0])]):
        return patient
    if len(names) == 1:
        return names[0]
    if len(PurePath(names[0]).parts) == 1:  # The slices of array 7 are called 7-0, 7-1 and so on.
        return names[0].rpartition("-")[0] or names[0]
    return os.path.commonpath([os.path.abspath(name) for name in names])


def slice_name(row: int, rows: Ints, paths: Sequence[object], slices: Sequence[Slice]) -> str:
    """Return the name of one of a case's pictures: its file, or its number within its volume."""
    name, own = PurePath(str(paths[row])).name, slices[row] if slices else Slice(row, 0)
    volume = [other for other in rows if slices and slices[other].volume == own.volume]
    is_array = len(PurePath(str(paths[row])).parts) == 1 and name.replace("-", "").isdecimal()
    if len(volume) < 2 or (len({paths[other] for other in volume}) > 1 and not is_array):
        return name
    return f"slice {own.place}" if len(volume) == len(rows) else f"{name} slice {own.place}"
