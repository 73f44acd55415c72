"""Which files of a study are its slices: not the scout, the dose screen or the viewer's icons."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache

from ctbade_tune.vision.data.reading.decoding.formats.opened import Scan, spread
from ctbade_tune.vision.data.reading.names import natural_order
from ctbade_tune.vision.data.reading.samples import Sample

_STACKED = ("CT", "MR", "PT")


def not_slices(samples: Sequence[Sample], scans: Mapping[int, Scan | None]) -> dict[int, str]:
    """Why each such sample, by its index, is left out. A set of nothing else is kept."""
    found = {at: scan for at, scan in scans.items() if scan}
    true_scans = {at: scan for at, scan in found.items() if not scan.kind}
    owners = {_owner(samples[at], s) for at, s in true_scans.items() if s.modality in _STACKED}
    axial = {
        _owner(samples[at], scan)
        for at, scan in true_scans.items()
        if (scan.modality, scan.plane) == ("CT", "axial")
    }
    reasons = {}
    for at, scan in found.items():
        if scan.kind in ("scout", "map") and true_scans:
            reasons[at] = "scouts" if scan.kind == "scout" else "DICOM masks and dose maps"
        elif scan.kind == "capture" and _owner(samples[at], scan) in owners:
            reasons[at] = "screen captures"
        elif scan.plane not in ("", "axial") and _owner(samples[at], scan) in axial:
            reasons[at] = "other planes of axial CT"
    return {at: why for at, why in reasons.items() if not samples[at].asked_for}


def viewers_pictures(samples: Sequence[Sample], scans: Mapping[int, Scan | None]) -> dict[int, str]:
    """Previews and icons: other files within a folder that is one patient's DICOM export."""
    patients, holders = defaultdict(set), set()
    for at, scan in scans.items():
        if scan:
            folders = samples[at].folders
            if scan.modality not in _STACKED:
                holders.add(folders)  # radiographs in several formats may lie side by side
            for end in range(len(folders) + 1):
                patients[folders[:end]].add(scan.patient)
    others = [at for at, scan in scans.items() if not (scan or samples[at].asked_for)]
    if not (patients and others):
        return {}
    places = defaultdict(set)
    for sample in samples:
        places[sample.label].add(sample.folders)

    @cache
    def is_export(folder: tuple[str, ...], label: str) -> bool:
        one_of_several = len(patients[folder]) == 1 < len(patients[folder[:-1]])
        return one_of_several and any(each[: len(folder)] != folder for each in places[label])

    return {
        at: "pictures beside a patient's DICOM files"
        for at in others
        if (folders := samples[at].folders) not in holders
        and any(is_export(folders[: end + 1], samples[at].label) for end in range(len(folders)))
    }


def _owner(sample: Sample, scan: Scan) -> tuple[str, ...]:
    return sample.label, scan.patient, scan.study


def surplus_slices(
    samples: Sequence[Sample], scans: Mapping[int, Scan | None], wanted: int
) -> dict[int, str]:
    """All but `wanted` of each series, which are spread evenly along it."""
    series = defaultdict(list)
    for at, scan in scans.items():
        if scan and scan.modality in _STACKED and not samples[at].asked_for:
            sample = samples[at]
            key = *_owner(sample, scan), sample.split, scan.series or str(sample.path.parent)
            series[key].append((scan.position or 0, natural_order(sample.path.name), at))
    surplus = {}
    for members in series.values():
        kept = set(spread(len(members), wanted))
        for rank, (*_, at) in enumerate(sorted(members)):
            if rank not in kept:
                surplus[at] = f"slices beyond {wanted} a series"
    return surplus
