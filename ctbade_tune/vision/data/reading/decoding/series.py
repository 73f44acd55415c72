"""This module tells a study's slices from its scouts, dose screens and viewer icons."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache

from ctbade_tune.vision.data.reading.decoding.formats.opened import Scan, spread
from ctbade_tune.vision.data.reading.names import natural_order
from ctbade_tune.vision.data.reading.samples import Sample

STACKED = ("CT", "MR", "PT")


def not_slices(samples: Sequence[Sample], scans: Mapping[int, Scan | None]) -> dict[int, str]:
    """Return why each DICOM file that is not a slice is left out, by its sample's index.

    A set that has nothing but such files is kept.
    """
    found = {index: scan for index, scan in scans.items() if scan}
    true_scans = {index: scan for index, scan in found.items() if not scan.kind}
    owners = {
        _study_key(samples[index], scan)
        for index, scan in true_scans.items()
        if scan.modality in STACKED
    }
    axial = {
        _study_key(samples[index], scan)
        for index, scan in true_scans.items()
        if (scan.modality, scan.plane) == ("CT", "axial")
    }
    reasons = {}
    for index, scan in found.items():
        if scan.kind in ("scout", "map") and true_scans:
            reasons[index] = "scouts" if scan.kind == "scout" else "DICOM masks and dose maps"
        elif scan.kind == "capture" and _study_key(samples[index], scan) in owners:
            reasons[index] = "screen captures"
        elif scan.plane not in ("", "axial") and _study_key(samples[index], scan) in axial:
            reasons[index] = "other planes of axial CT"
    return {index: why for index, why in reasons.items() if not samples[index].asked_for}


def viewers_pictures(samples: Sequence[Sample], scans: Mapping[int, Scan | None]) -> dict[int, str]:
    """Return why each preview or icon is left out, by its sample's index.

    These are the files of other formats within a folder that is one patient's DICOM export.
    """
    patients, holders = defaultdict(set), set()
    for index, scan in scans.items():
        if scan:
            folders = samples[index].folders
            if scan.modality not in STACKED:
                holders.add(folders)  # radiographs in several formats may lie side by side
            for end in range(len(folders) + 1):
                patients[folders[:end]].add(scan.patient)
    others = [index for index, scan in scans.items() if not (scan or samples[index].asked_for)]
    if not (patients and others):
        return {}
    places = defaultdict(set)
    for sample in samples:
        places[sample.label].add(sample.folders)

    @cache
    def is_export(folder: tuple[str, ...], label: str) -> bool:
        one_of_several = len(patients[folder]) == 1 < len(patients[folder[:-1]])
        return one_of_several and any(place[: len(folder)] != folder for place in places[label])

    return {
        index: "pictures beside a patient's DICOM files"
        for index in others
        if (folders := samples[index].folders) not in holders
        and any(is_export(folders[: end + 1], samples[index].label) for end in range(len(folders)))
    }


def _study_key(sample: Sample, scan: Scan) -> tuple[str, ...]:
    """Return a key that the files of one study share."""
    return sample.label, scan.patient, scan.study


def surplus_slices(
    samples: Sequence[Sample], scans: Mapping[int, Scan | None], wanted: int
) -> dict[int, str]:
    """Return why each surplus slice is left out, by its sample's index.

    Each series keeps `wanted` slices, spread evenly along it.
    """
    series = defaultdict(list)
    for index, scan in scans.items():
        if scan and scan.modality in STACKED and not samples[index].asked_for:
            sample = samples[index]
            key = *_study_key(sample, scan), sample.split, scan.series or str(sample.path.parent)
            series[key].append((scan.position or 0, natural_order(sample.path.name), index))
    surplus = {}
    for members in series.values():
        kept = set(spread(len(members), wanted))
        for rank, (*_, index) in enumerate(sorted(members)):
            if rank not in kept:
                surplus[index] = f"slices beyond {wanted} a series"
    return surplus
