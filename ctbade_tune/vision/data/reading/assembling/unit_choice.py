"""This module settles a set's unit, and refuses one whose pictures disagree about their label."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.assembling.units import (
    IMAGE,
    PATIENT,
    VOLUME,
    Slice,
    first_conflict,
    members_of,
)
from ctbade_tune.vision.data.reading.samples import Sample, place_of
from ctbade_tune.vision.targets.base import Labels

_MOST_LOOSE = 0.05  # A set of volumes may have this share of lone pictures among its images.
_FEWEST_VOLUMES = 6


def _patient_cure() -> str:
    pattern = f"a pattern for the paths in {option_name('patient')}"
    return f"give them in a label file's patient column, or by {pattern}"


def settle_unit(
    wanted: str | None,
    kept: Sequence[Sample],
    labels: Labels,
    slices: Sequence[Slice],
    patients: Sequence[str],
    account: Account,
) -> str:
    """Return the `wanted` unit, or by default the volume if the images are slices of volumes.

    `kept` has each picture's sample. A default gives way to the image, and is never refused.
    """
    depths = Counter(own.volume for own in slices)
    loose = sum(depth == 1 for depth in depths.values())
    unit = wanted or (VOLUME if loose <= _MOST_LOOSE * len(slices) else IMAGE)
    account.unit_is_given = wanted is not None
    if unit == PATIENT and not any(patients) and loose == len(slices):
        raise DataError(
            f"{option(unit=PATIENT)} needs patients, and none is known; {_patient_cure()}"
        )
    if unit == IMAGE:
        return unit
    members = members_of(unit, slices, patients)
    if not (wanted or any(patients)) and len(members) < _FEWEST_VOLUMES:
        account.doubts.append(
            f"The images look like the slices of only {len(members)} scans, so each slice is "
            "scored by itself. If they are, one scan lies in several splits and flatters the "
            "model; add scans."
        )
        return IMAGE
    splits = np.array([sample.split for sample in kept])
    # A picture with no split of its own follows its unit.
    with_splits = [rows[splits[rows] != ""] for rows in members]
    for fact, pair in (
        ("label", first_conflict(members, labels)),
        ("split", first_conflict(with_splits, splits)),
    ):
        if pair is None:
            continue
        one, other = (f"{place_of(kept[at])} has {getattr(kept[at], fact)!r:.200}" for at in pair)
        whose = f"the patient {patients[pair[0]]!r}" if unit == PATIENT else "one volume"
        conflict = f"{fact} differs within {whose}: {one}, and {other}"
        if wanted:
            finer = VOLUME if unit == PATIENT and loose < len(slices) else IMAGE
            raise DataError(
                f"the {conflict}. Give each {unit} one {fact}, or give {option(unit=finer)}"
                + ("" if unit == PATIENT else ". Slices are one volume if they share a folder")
            )
        account.hints.append(f"Each slice is scored by itself, since the {conflict}.")
        return IMAGE
    if unit == PATIENT and (unknown := sum(not patients[rows[0]] for rows in members)):
        account.doubts.append(
            f"{unknown} images or volumes have no patient, so each counts as a patient of its "
            f"own; {_patient_cure()}."
        )
    return unit
