"""The audit looks for anything in a data set that could make a model score better than it is."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctbade_tune.core.parameters import Ints
from ctbade_tune.errors import DataError
from ctbade_tune.terminal import printable
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.cases import CaseSet
from ctbade_tune.vision.data.doubts import leak_doubts, shortcut_doubts
from ctbade_tune.vision.data.duplicates import find_duplicates, link_groups
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import listing, tail
from ctbade_tune.vision.data.shortcuts import Shortcuts, find_shortcuts
from ctbade_tune.vision.data.splits import Splits, make_splits
from ctbade_tune.vision.targets import CLASS
from ctbade_tune.vision.targets.base import answer_text
from ctbade_tune.vision.versions import reading_rules

_IMBALANCE = 3.0
_BLANK_BELOW = 10  # a picture that spans fewer grey levels is nearly blank
_BLOCK = 1024
_WORDS = {"val": "validation", "folds": "train"}


@dataclass(frozen=True)
class Audit:
    """An audit holds the leaks, shortcuts and other problems of a data set. `print` it to read it.

    Attributes:
        name: the name of the set.
        counts: the number of images, volumes or patients, as {split: {class: count}}.
        duplicates: pairs of copies, each with `paths`, `labels`, `splits`, `exact` and `conflict`.
        shared_patients: {patient: splits}, for the patients who are in more than one split.
        file_properties_auc: the AUC of a forest that sees file properties and no pixels. It is
            cross-validated outside the test split.
        warnings: the findings in words.
        borders_auc: the same AUC for a forest that sees only the outer sixteenth of each side.
        tags_by_class: {tag: {class: usual value}}, for DICOM tags that are tied to the class.
        reading: what the reader understood, line by line.
        site_auc: the AUC of a forest that sees only the site, if a column gives that.
        doubts: a short sentence for each finding that bears on a test score, by its kind.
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
    site_auc: float | None = None
    doubts: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        lines = [f"Audit of {self.name}"]
        for split, counts in self.counts.items():
            lines.append(f"  {split}: {_counted(counts.items())}")
        if self.file_properties_auc is not None:
            lines.append(f"  file properties alone: AUC {self.file_properties_auc:.2f}")
        if self.borders_auc is not None:
            lines.append(f"  borders alone: AUC {self.borders_auc:.2f}")
        if self.site_auc is not None:
            lines.append(f"  the site alone: AUC {self.site_auc:.2f}")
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


def _counted(counts: Iterable[tuple[str, int]]) -> str:
    """Return a text such as "12 sick, 30 clear". A name that is a number gets an "of" before it."""
    return ", ".join(
        f"{n} of {name}" if name[:1].isdigit() else f"{n} {name}" for name, n in counts
    )


def audit_images(data: ImageSet, splits: Splits | None = None) -> Audit:
    """Return an `Audit` of the set's leaks, shortcuts, tiny splits and blank pictures.

    Without `splits`, it audits the default ones. No model is fitted to the test labels.
    """
    split_names, warnings = np.array([split or "all" for split in data.splits], dtype="U10"), []
    try:
        splits = splits or make_splits(data)
        split_names[splits.development], split_names[splits.test] = "train", "test"
        split_names[splits.validation] = "val" if len(splits.folds) == 1 else "folds"
        duplicates, groups = splits.duplicates, splits.groups
    except DataError as error:
        warnings.append(f"The set cannot be split: {error}.")
        duplicates = find_duplicates(data)
        groups = link_groups(data, duplicates)

    cases, target = CaseSet.of(data), data.labelling
    case_splits, groups = split_names[cases.firsts], groups[cases.firsts]
    labels_by_split = {
        split: cases.labels[case_splits == split]
        for split in ("train", "val", "folds", "test", "all")
        if split in case_splits
    }
    counts = {split: target.counts(labels) for split, labels in labels_by_split.items()}
    pairs = [_describe_pair(data, split_names, *pair) for pair in duplicates]
    pairs.sort(key=lambda pair: (not pair["conflict"], not pair["exact"]))
    splits_by_patient = defaultdict(set)
    for patient, split in zip(data.patients, split_names.tolist(), strict=True):
        splits_by_patient[patient].add(split)
    shared = {
        patient: sorted(found)
        for patient, found in splits_by_patient.items()
        if patient and len(found) > 1
    }
    found = find_shortcuts(cases, np.flatnonzero(case_splits != "test"), groups)
    warnings += data.account.doubts + _shortcut_findings(found, data)
    warnings += _leak_findings(data, pairs, shared) + _size_findings(cases, case_splits, groups)
    warnings += target.split_warnings({_WORDS.get(s, s): own for s, own in labels_by_split.items()})
    warnings += _picture_findings(cases)
    if data.skipped:
        warnings.append(f"{len(data.skipped)} unusable files were left out.")
    probes = found.files, found.borders, found.site
    files, borders, site = (probe.auc if probe else None for probe in probes)
    reading = [line.strip() for line in data.summary().splitlines()]
    doubts = leak_doubts(cases, split_names == "test", duplicates) | shortcut_doubts(found)
    if count := len(data.account.doubts):
        doubts["reading"] = f"Reading the data drew {count} of the audit's warnings."
    facts = counts, pairs, shared, files, warnings, borders, found.tags, reading, site, doubts
    return Audit(data.name, *facts)


def _describe_pair(data: ImageSet, split_names: Any, first: int, second: int, exact: bool) -> Any:
    """Return an entry of `Audit.duplicates`. A pair conflicts if its labels or splits differ."""
    labels = list(map(answer_text, data.labelling.answers(data.labels[[first, second]])))
    splits = [str(split_names[index]) for index in (first, second)]
    return {
        "paths": [tail(data.paths[index]) for index in (first, second)],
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
    if found.site and found.site.telling:
        findings.append(
            f"Shortcut: the site alone reaches AUC {found.site.auc:.2f}, and a network may learn "
            "the site in place of the finding. Test at a site that it has not seen, with "
            f"{option_name('test_where')}."
        )
    for tag, usual in found.tags.items():
        values = "; ".join(f"{name}: {value}" for name, value in list(usual.items())[:6])
        ignored = tag.startswith("Window") and reading_rules(data.reading.rules).one_scale
        ignored = ignored and all((file.tags or {}).get("Modality") == "CT" for file in data.files)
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
        things = "volumes" if data.slices else "images"
        findings.append(f"{count} {things} are exact copies of another, and count twice.")
    if shared:
        examples = ", ".join(list(shared)[:5])
        findings.append(f"{len(shared)} patients are in more than one given split: {examples}.")
    if unknown := sum(not patient for patient in data.patients):
        whose = f"{unknown} images have" if unknown < len(data) else "There are"
        cure = "Give them as patients= in ImageSet.from_arrays, or in a patient column."
        if data.files:
            cure = (
                "Give them in a label file's patient column, as a folder for each patient, or "
                f"with a pattern for the paths that holds the patient, in {option_name('patient')}."
            )
        findings.append(f"{whose} no patient ids, so one patient may be in several splits. {cure}")
    return findings


def _size_findings(cases: CaseSet, split_names: Any, groups: Ints) -> list[str]:
    """Return warnings about imbalanced classes, and about a tiny validation or test split."""
    data, findings = cases.source, []
    names, labels = data.labelling.contrast(cases.labels)
    sizes, things = np.bincount(labels), f"{data.unit}s"
    if data.target == CLASS and sizes.max() >= _IMBALANCE * sizes.min():
        most, least = names[sizes.argmax()], names[sizes.argmin()]
        findings.append(
            f"Imbalance: {sizes.max()} {things} of {most}, and {sizes.min()} of {least}."
        )
    tiny = {
        "val": ("validation", f"So few cannot rank trials; use {option(folds=5)}."),
        "test": ("test", "Its figures will say little."),
    }
    for split, (name, consequence) in tiny.items():
        if not (rows := split_names == split).any():
            continue
        by_class = [groups[rows & (labels == label)] for label in range(len(names))]
        fewest, independent = (
            min(map(len, by_class)),
            min(len(set(members)) for members in by_class),
        )
        if fewest < 5 or independent < 3 or (fewest < 25 and rows.mean() < 0.05):
            findings.append(
                f"The {name} split is tiny: {rows.sum()} {things}, and one class has "
                f"{fewest}, from {independent} independent patient(s) or image(s). {consequence}"
            )
    return findings


def _picture_findings(cases: CaseSet) -> list[str]:
    """Return warnings about cases that are nearly blank, or that look like masks."""
    blank, two_toned, data = [], [], cases.source
    names, labels = data.labelling.contrast(cases.labels)
    for first in range(0, len(cases), _BLOCK):
        thumbnails = cases.outlines(np.arange(first, min(first + _BLOCK, len(cases))))
        greys = np.sort(thumbnails[:, ::2, ::2].reshape(-1, 1024), kind="stable")
        low, high = greys[:, 4].astype(int), greys[:, -5].astype(int)
        extreme = (greys <= low[:, None] + 2) | (greys >= high[:, None] - 2)
        blank += (high - low < _BLANK_BELOW).tolist()
        two_toned += ((high - low >= _BLANK_BELOW) & (extreme.mean(axis=1) > 0.97)).tolist()
    findings = []
    kinds = {"are nearly blank": blank, "have only two greys, as masks do": two_toned}
    for kind, flags in kinds.items():
        if rows := np.flatnonzero(flags).tolist():
            counts = Counter(names[label] for label in labels[rows]).most_common(6)
            by_class = _counted(counts)
            findings.append(
                f"{len(rows)} {data.unit}s {kind} ({by_class}), such as "
                f"{tail(cases.name(rows[0]))}."
            )
    return findings
