"""A unit is the thing that has one label: an image, a volume or a patient.

This module finds which pictures are slices of one volume, and settles a set's unit.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Ints
from ctbade_tune.vision.data.reading.decoding.batch import Picture
from ctbade_tune.vision.data.reading.decoding.series import STACKED
from ctbade_tune.vision.data.reading.names import natural_order
from ctbade_tune.vision.data.reading.samples import Sample

IMAGE, VOLUME, PATIENT = UNITS = "image", "volume", "patient"


class Slice(NamedTuple):
    """This gives a picture's volume, by a number, and its place along that volume.

    A picture that is no slice has a number to itself.
    """

    volume: int
    place: int


def find_slices(
    samples: Sequence[Sample],
    pictures: Sequence[Picture],
    patients: Sequence[str],
    unit: str | None,
) -> list[Slice]:
    """Return each picture's `Slice`.

    Files, arrays and DICOM series show their volumes. If the `unit` is the volume, the other
    pictures of one patient in one folder are a volume too.
    """
    keys: list[Hashable] = []
    for picture, patient in zip(pictures, patients, strict=True):
        sample, scan = samples[picture.sample], picture.scan
        if picture.facts.frame is not None:
            keys.append(picture.sample)
        elif sample.slice_of is not None:
            keys.append(("array", sample.slice_of[0]))
        elif scan and scan.modality in STACKED:
            keys.append((patient, scan.patient, scan.study, scan.series or sample.path.parent))
        else:
            keys.append(picture.sample)
    sizes, members = Counter(keys), defaultdict[Hashable, list[int]](list)
    for row, (key, picture) in enumerate(zip(keys, pictures, strict=True)):
        sample = samples[picture.sample]
        is_loose = sizes[key] == 1 and picture.facts.frame is None and sample.slice_of is None
        if unit == VOLUME and is_loose:
            # Arrays and files that were sent as bytes have no folder.
            has_folder = sample.array is None and sample.content is None
            key = (patients[row], sample.path.parent) if has_folder or patients[row] else key
        members[key].append(row)
    slices = [Slice(0, 0)] * len(pictures)
    for volume, rows in enumerate(members.values()):
        ordered = sorted(rows, key=lambda row: _order(samples, pictures[row])) if rows[1:] else rows
        for rank, row in enumerate(ordered):
            number = _own_number(samples, pictures[row])
            slices[row] = Slice(volume, rank if number is None else number)
    return slices


def _own_number(samples: Sequence[Sample], picture: Picture) -> int | None:
    """Return a slice's number within its file or array, or None if it is a file of its own."""
    slice_of = samples[picture.sample].slice_of
    return slice_of[1] if slice_of else picture.facts.frame


def _order(samples: Sequence[Sample], picture: Picture) -> tuple[Any, ...]:
    if (number := _own_number(samples, picture)) is not None:
        return (number,)
    position = picture.scan.position if picture.scan else None
    return position or 0, natural_order(samples[picture.sample].path.name)


def members_of(unit: str, slices: Sequence[Slice], patients: Sequence[str]) -> list[Ints]:
    """Return the rows of each unit's pictures, in their order along it.

    A volume or an image whose patient is unknown is a patient of its own.
    """
    if unit == IMAGE:
        return list(np.arange(len(patients))[:, None])
    slices = slices or [Slice(row, 0) for row in range(len(patients))]
    members = defaultdict[object, list[int]](list)
    for row in sorted(range(len(slices)), key=slices.__getitem__):
        members[(unit == PATIENT and patients[row]) or slices[row].volume].append(row)
    return list(map(np.array, members.values()))


def first_conflict(members: Sequence[Ints], facts: np.ndarray) -> tuple[int, int] | None:
    """Return the rows of two pictures of one unit whose facts differ, or None."""
    for rows in members:
        if len(rows) > 1:
            differs = (facts[rows] != facts[rows[0]]).reshape(len(rows), -1).any(axis=1)
            if differs.any():
                return int(rows[0]), int(rows[differs.argmax()])
    return None
