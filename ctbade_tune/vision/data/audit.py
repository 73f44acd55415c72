"""The audit: what in a data set could make a score look better than the model is."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import DataError
from ctbade_tune.terminal import printable
from ctbade_tune.vision.data.duplicates import find_duplicates, link_groups
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import listing, tail
from ctbade_tune.vision.data.shortcuts import Shortcuts, find_shortcuts
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.versions import reading_rules

_IMBALANCE = 3.0
_BLANK_BELOW = 10  # greys, from the darkest to the brightest
_BLOCK = 1024
_TINY = {
    "val": ("validation", "So few cannot rank trials; use folds=5 (--folds 5)."),
    "test": ("test", "Its figures will say little."),
}


@dataclass(frozen=True)
class Audit:
    """`print` it to read it.

    Attributes:
        counts: {split: {class: images}}.
        duplicates: pairs, each with `paths`, `labels`, `splits`, `exact` and `conflict`.
        shared_patients: {patient: splits}, for those in more than one.
        file_properties_auc: of a forest that sees no pixels, by cross-validation, test aside.
        warnings: the findings in words.
        borders_auc: likewise, of one that sees only the outer sixteenth of each side.
        tags_by_class: {tag: {class: usual value}}, for DICOM tags that go with the class.
        reading: what the reader understood, line by line.
    """

    name: str
    counts: dict[str, dict[str, int]]
    duplicates: list[dict[str, Any]]
    shared_patients: dict[str, list[str]]
    file_properties_auc: float | None
    warnings: list[str]
    borders_auc: float | None = None
    tags_by_class: dict[str, dict[str, str]] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [f"Audit of {self.name}"]
        for split, counts in self.counts.items():
            lines.append(f"  {split}: " + ", ".join(f"{n} {name}" for name, n in counts.items()))
        if self.file_properties_auc is not None:
            lines.append(f"  file properties alone: AUC {self.file_properties_auc:.2f}")
        if self.borders_auc is not None:
            lines.append(f"  borders alone: AUC {self.borders_auc:.2f}")
        lines += [f"Warning: {printable(warning)}" for warning in self.warnings] or [
            "No problem was found."
        ]
        pairs = [
            ("exact: " if pair["exact"] else "near: ")
            + " = ".join(
                f"{path} ({label}, {split})"
                for path, label, split in zip(
                    pair["paths"], pair["labels"], pair["splits"], strict=True
                )
            )
            for pair in self.duplicates
            if pair["conflict"] or pair["exact"]
        ]
        if pairs:
            lines.append(f"Duplicates:{listing(pairs)}")
        if quiet := len(self.duplicates) - len(pairs):
            lines.append(f"{quiet} more pairs look alike but share their label and split.")
        return "\n".join(lines)


def audit_images(data: ImageSet, splits: Splits | None = None) -> Audit:
    """Look for leaks, shortcuts, tiny splits and blank pictures. No test label is fitted."""
    sides, warnings = np.array([side or "all" for side in data.splits], dtype="U10"), []
    try:
        splits = splits or make_splits(data)
        sides[splits.development], sides[splits.test] = "train", "test"
        sides[splits.validation] = "val" if len(splits.folds) == 1 else "folds"
        duplicates, groups = splits.duplicates, splits.groups
    except DataError as error:
        warnings.append(f"The set cannot be split: {error}.")
        duplicates = find_duplicates(data)
        groups = link_groups(data, duplicates)

    counts = {
        side: {
            name: int((data.labels[sides == side] == c).sum())
            for c, name in enumerate(data.classes)
        }
        for side in ("train", "val", "folds", "test", "all")
        if side in sides
    }
    pairs = [_describe_pair(data, sides, *pair) for pair in duplicates]
    pairs.sort(key=lambda pair: (not pair["conflict"], not pair["exact"]))
    sides_of = defaultdict(set)
    for patient, side in zip(data.patients, sides.tolist(), strict=True):
        sides_of[patient].add(side)
    shared = {p: sorted(found) for p, found in sides_of.items() if p and len(found) > 1}
    found = find_shortcuts(data, np.flatnonzero(sides != "test"), groups)
    warnings += data.account.doubts + _shortcut_findings(found, data)
    warnings += _leak_findings(data, pairs, shared) + _size_findings(data, sides, groups)
    warnings += _picture_findings(data)
    if data.skipped:
        warnings.append(f"{len(data.skipped)} unusable files were left out.")
    files, borders = (probe.auc if probe else None for probe in (found.files, found.borders))
    reading = [line.strip() for line in data.summary().splitlines()]
    return Audit(data.name, counts, pairs, shared, files, warnings, borders, found.tags, reading)


def _describe_pair(data: ImageSet, sides: Any, first: int, second: int, exact: bool) -> Any:
    labels = [data.classes[data.labels[at]] for at in (first, second)]
    splits = [str(sides[at]) for at in (first, second)]
    return {
        "paths": [tail(data.paths[at]) for at in (first, second)],
        "labels": labels,
        "splits": splits,
        "exact": exact,
        "conflict": labels[0] != labels[1] or splits[0] != splits[1],
    }


def _shortcut_findings(found: Shortcuts, data: ImageSet) -> list[str]:
    findings = []
    if found.files and found.files.telling:
        if found.files_without_bytes and found.files_without_bytes.telling:
            findings.append(
                "Shortcut: the files' dimensions and formats alone reach AUC "
                f"{found.files_without_bytes.auc:.2f}. The classes' files were made in different "
                "ways, and a network may learn that."
            )
        else:
            findings.append(
                f"File properties reach AUC {found.files.auc:.2f}, mostly by the size in bytes. "
                "That follows both a picture's content and how it was saved, so it may or may not "
                "be a shortcut."
            )
    if found.borders and found.borders.telling:
        findings.append(
            f"The borders of the images alone reach AUC {found.borders.auc:.2f}. Unless the "
            "finding reaches the edge, a network may learn framing, markers or exposure."
        )
    for tag, usual in found.tags.items():
        values = "; ".join(f"{name}: {value}" for name, value in list(usual.items())[:6])
        ignored = tag.startswith("Window") and reading_rules(data.reading.rules).one_scale
        ignored = ignored and all((f.tags or {}).get("Modality") == "CT" for f in data.files)
        effect = "A network may learn that in place of the finding."
        if ignored:
            effect = "All are shown under one window, but the classes were exported differently."
        findings.append(f"The DICOM tag {tag} goes with the class ({values}). {effect}")
    return findings


def _leak_findings(data: ImageSet, pairs: list[Any], shared: dict[str, list[str]]) -> list[str]:
    findings = []
    if count := sum(len(set(pair["labels"])) > 1 for pair in pairs):
        findings.append(f"{count} duplicate pairs have different labels.")
    if count := sum(len(set(pair["splits"])) > 1 for pair in pairs):
        findings.append(f"{count} duplicate pairs lie across splits, which leaks.")
    if count := sum(pair["exact"] for pair in pairs):
        findings.append(f"{count} images are exact copies of another, and count twice.")
    if shared:
        examples = ", ".join(list(shared)[:5])
        findings.append(f"{len(shared)} patients are in more than one given split: {examples}.")
    if unknown := sum(not patient for patient in data.patients):
        whose = f"{unknown} images have" if unknown < len(data) else "There are"
        cure = "Give them as patients= in ImageSet.from_arrays, or in a patient column."
        if data.files:
            cure = (
                "Give them in a label file's patient column, as a folder for each patient, or "
                r"with a pattern for the paths, such as patient=r'(\d+)_' (--patient)."
            )
        findings.append(f"{whose} no patient ids, so one patient may be in several splits. {cure}")
    return findings


def _size_findings(data: ImageSet, sides: Any, groups: Ints) -> list[str]:
    findings, sizes = [], np.bincount(data.labels)
    if sizes.max() >= _IMBALANCE * sizes.min():
        most, least = data.classes[sizes.argmax()], data.classes[sizes.argmin()]
        findings.append(f"Imbalance: {sizes.max()} images of {most}, and {sizes.min()} of {least}.")
    for side, (name, consequence) in _TINY.items():
        if not (rows := sides == side).any():
            continue
        own = [groups[rows & (data.labels == label)] for label in range(len(data.classes))]
        fewest, independent = min(map(len, own)), min(len(set(each)) for each in own)
        if fewest < 5 or independent < 3 or (fewest < 25 and rows.mean() < 0.05):
            findings.append(
                f"The {name} split is tiny: {rows.sum()} images, and one class has "
                f"{fewest}, from {independent} independent patient(s) or image(s). {consequence}"
            )
    return findings


def _picture_findings(data: ImageSet) -> list[str]:
    blank, drawn = [], []
    for first in range(0, len(data), _BLOCK):
        greys = np.sort(
            data.thumbnails[first : first + _BLOCK, ::2, ::2].reshape(-1, 1024), kind="stable"
        )
        low, high = greys[:, 4].astype(int), greys[:, -5].astype(int)
        extreme = (greys <= low[:, None] + 2) | (greys >= high[:, None] - 2)
        blank += (high - low < _BLANK_BELOW).tolist()
        drawn += ((high - low >= _BLANK_BELOW) & (extreme.mean(axis=1) > 0.97)).tolist()
    findings = []
    kinds = {"are nearly blank": blank, "have only two greys, as masks do": drawn}
    for kind, flags in kinds.items():
        if rows := np.flatnonzero(flags).tolist():
            counts = Counter(data.classes[label] for label in data.labels[rows]).most_common(6)
            findings.append(
                f"{len(rows)} images {kind} ({', '.join(f'{n} {name}' for name, n in counts)}), "
                f"such as {tail(data.paths[rows[0]])}."
            )
    return findings
