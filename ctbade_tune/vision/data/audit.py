"""The audit: what in a data set could make a score look better than the model is."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from ctbade_tune.parameters import Floats, Ints
from ctbade_tune.vision.data.duplicates import find_duplicates, link_groups
from ctbade_tune.vision.data.imageset import ImageSet
from ctbade_tune.vision.data.reading.samples import DataError, listing
from ctbade_tune.vision.data.splits import Splits, deal, make_splits
from ctbade_tune.vision.metrics import auc

_SHORTCUT_AUC = 0.7
_IMBALANCE = 3.0
_FOREST_ROWS = 5000


@dataclass(frozen=True)
class Audit:
    """`print` it to read it.

    Attributes:
        counts: {split: {class: images}}.
        duplicates: pairs, each with `paths`, `labels`, `splits`, `exact` and `conflict`.
        shared_patients: {patient: splits}, for those in more than one.
        file_properties_auc: of a forest that sees no pixels, by cross-validation, test aside.
        warnings: the findings in words.
    """

    name: str
    counts: dict[str, dict[str, int]]
    duplicates: list[dict[str, Any]]
    shared_patients: dict[str, list[str]]
    file_properties_auc: float | None
    warnings: list[str]

    def __str__(self) -> str:
        lines = [f"Audit of {self.name}"]
        for split, counts in self.counts.items():
            lines.append(f"  {split}: " + ", ".join(f"{n} {name}" for name, n in counts.items()))
        if self.file_properties_auc is not None:
            lines.append(f"  file properties alone: AUC {self.file_properties_auc:.2f}")
        lines += [f"Warning: {warning}" for warning in self.warnings] or ["No problem was found."]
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
    """Look for duplicates, shared patients, imbalance, and labels that file properties betray."""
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
    shortcut = _shortcut_auc(data, np.flatnonzero(sides != "test"), groups)
    warnings += _findings(data, pairs, shared, shortcut)
    return Audit(data.name, counts, pairs, shared, shortcut, warnings)


def _describe_pair(data: ImageSet, sides: Any, first: int, second: int, exact: bool) -> Any:
    labels = [data.classes[data.labels[at]] for at in (first, second)]
    splits = [str(sides[at]) for at in (first, second)]
    return {
        "paths": ["/".join(PurePath(data.paths[at]).parts[-2:]) for at in (first, second)],
        "labels": labels,
        "splits": splits,
        "exact": exact,
        "conflict": labels[0] != labels[1] or splits[0] != splits[1],
    }


def _findings(
    data: ImageSet, pairs: list[Any], shared: dict[str, list[str]], shortcut: float | None
) -> list[str]:
    findings = []
    if shortcut is not None and shortcut >= _SHORTCUT_AUC:
        findings.append(
            f"Shortcut: file size, dimensions and format alone reach AUC {shortcut:.2f}. The "
            "classes come from different sources, and a network may learn the source."
        )
    if count := sum(len(set(pair["labels"])) > 1 for pair in pairs):
        findings.append(f"{count} duplicate pairs have different labels.")
    if count := sum(len(set(pair["splits"])) > 1 for pair in pairs):
        findings.append(f"{count} duplicate pairs lie across splits, which leaks.")
    if count := sum(pair["exact"] for pair in pairs):
        findings.append(f"{count} images are exact copies of another, and count twice.")
    if shared:
        examples = ", ".join(list(shared)[:5])
        findings.append(f"{len(shared)} patients are in more than one given split: {examples}.")
    if not any(data.patients):
        findings.append("There are no patient ids, so one patient may be in several splits.")
    sizes = np.bincount(data.labels)
    if sizes.max() >= _IMBALANCE * sizes.min():
        most, least = data.classes[sizes.argmax()], data.classes[sizes.argmin()]
        findings.append(f"Imbalance: {sizes.max()} images of {most}, and {sizes.min()} of {least}.")
    if data.skipped:
        findings.append(f"{len(data.skipped)} unusable files were left out.")
    return findings


def _shortcut_auc(data: ImageSet, rows: Ints, groups: Ints) -> float | None:
    labels = data.labels[rows]
    if not data.files or len(set(labels)) < max(len(data.classes), 2):
        return None
    turns = deal(labels, groups[rows], [1.0] * 3, np.random.default_rng(0))
    scores = [
        auc(labels[held], file_property_probabilities(data, rows[~held], rows[held]))
        for held in (turns == turn for turn in range(3))
        if len(set(labels[held])) == len(set(labels[~held])) == len(data.classes)
    ]
    return float(np.mean(scores)) if scores else None


def file_property_probabilities(data: ImageSet, train: Ints, scored: Ints) -> Floats:
    """Class probabilities from a forest that sees each file's properties and none of its pixels."""
    numbers = [(f.width, f.height, f.width / f.height, f.size) for f in data.files]
    words = np.array([(f.mode, f.format, f.extension) for f in data.files])
    codes = [np.unique(column, return_inverse=True)[1] for column in words.T]
    features = np.column_stack([numbers, *codes])
    forest = RandomForestClassifier(
        100, min_samples_leaf=2, max_samples=min(len(train), _FOREST_ROWS), random_state=0
    )
    return np.asarray(
        forest.fit(features[train], data.labels[train]).predict_proba(features[scored])
    )
