"""This module judges whether unused evidence contradicts the labels."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ctbade_tune.vision.data.reading.cures import Advice, Cure
from ctbade_tune.vision.data.reading.finding.labels import number_form, spelling_key
from ctbade_tune.vision.data.reading.finding.tables.columns import USUAL_NAMES
from ctbade_tune.vision.data.reading.finding.tables.table import column_key
from ctbade_tune.vision.data.reading.names import names_a_control
from ctbade_tune.vision.data.reading.samples import some
from ctbade_tune.vision.data.reading.stock.evidence import (
    COLUMN,
    LEVEL,
    ONE_HOT,
    Evidence,
    share_text,
)

_LABEL_WORDS = {
    "label", "labels", "class", "finding", "findings", "diagnosis", "dx", "target", "category",
    "severity", "grade", "outcome", "pathology", "disease", "prognosis", "malignancy", "malignant",
    "truth", "gt", "histology", "stage", "condition", "result", "status",
}  # fmt: skip
_SITE_WORDS = {"site", "hospital", "center", "centre", "institution", "clinic", "source", "scanner"}
_FLAGS = {"0", "1", "yes", "no", "y", "n", "true", "false", "positive", "negative"}
_MOST_CLASSES = 50


class LabelSource(NamedTuple):
    """This says where the labels came from, and so how much it takes to doubt them."""

    called: str
    columns: set[str]  # the keys of the columns that the reading used
    is_folders: bool
    is_given: bool  # The user chose it.
    are_scattered: bool


def contradicted_labels(all_evidence: Sequence[Evidence], source: LabelSource) -> list[Advice]:
    """Return advice on the likeliest other labels, or on classes that seem to come in parts."""
    few = [
        own
        for own in all_evidence
        if 1 < len(own.values) <= min(_MOST_CLASSES, max(len(own.cells) // 2, 2))
        and own.fill >= 0.5
        and not any(word.startswith("pred") for word in own.words)
    ]
    for evidence in few:
        if count := _disagreements(evidence, source):
            share = share_text(count, len(evidence.cells))
            problem = f"{evidence.subject} gives {share} of the images another label than "
            problem += f"{source.called}."
            return [_advice(problem, evidence, source)]
    if source.is_given:
        return []
    is_confirmed = any(
        own.kind != LEVEL and not own.words & _SITE_WORDS and _rank(own) < 3 and _is_same(own)
        for own in few
    )
    rivals = [own for own in few if own.kind != LEVEL and _rivals(own, source, is_confirmed)]
    if rivals:
        best = min(rivals, key=_rank)
        problem = (
            f"The labels are from {source.called}, but {best.subject[0].lower()}{best.subject[1:]} "
            f"could hold them too ({some(best.values):.200}), and differs."
        )
        return [_advice(problem, best, source)]
    return _numbered_parts(set(all_evidence[0].understood.labels)) if source.is_folders else []


def _advice(problem: str, evidence: Evidence, source: LabelSource) -> Advice:
    cures = evidence.as_role("label")
    if evidence.file and source.is_folders:
        named = {} if _rank(evidence) < 2 else {"columns": {"label": evidence.name}}
        cures.insert(0, Cure(named, source=evidence.file))
    is_grave = source.are_scattered and not source.is_given and evidence.kind != COLUMN
    problem += " Most classes have one image now." if is_grave else ""
    return Advice(problem, cures, "Check which is right.", "For those, give", is_grave=is_grave)


def _key(text: str) -> str:
    return number_form(spelling_key(text))


def _disagreements(evidence: Evidence, source: LabelSource) -> int:
    """Return how many images get another class, if the cells name the reading's classes."""
    classes = {_key(label) for label in set(evidence.understood.labels)}
    keys = {value: _key(value) for value in evidence.values}
    shared = classes.intersection(keys.values())
    if len(shared) < 2 or 2 * len(shared) < len(keys):
        return 0
    is_namesake = evidence.kind != COLUMN and column_key(evidence.name) in source.columns
    if source.is_given and evidence.kind == COLUMN:
        return 0
    pairs = evidence.pairs(evidence.understood.labels)
    differing = sum(
        n for (value, own), n in pairs.items() if keys[value] in shared and keys[value] != _key(own)
    )
    if is_namesake:
        return differing
    if all(key.isdecimal() or key in _FLAGS for key in shared):  # Any column of flags has these.
        is_labels = (
            evidence.kind == LEVEL and 5 * differing < pairs.total() and len(shared) == len(keys)
        )
        return differing if is_labels else 0
    return differing


def _rank(evidence: Evidence) -> int:
    """Return how much the evidence looks like labels, from 0 for the most to 4 for not at all."""
    signs = [
        column_key(evidence.name) in USUAL_NAMES["label"],
        evidence.name == ONE_HOT,
        bool(evidence.words & _LABEL_WORDS)
        and not evidence.words & {"marital", "smoking", "source"},
        any(map(names_a_control, evidence.values)) and not evidence.words & {"quality", "exposure"},
    ]
    return [*signs, True].index(True)


def _is_same(evidence: Evidence) -> bool:
    pairs = evidence.pairs(evidence.understood.labels)
    return len(pairs) == len(evidence.values) == len({label for _, label in pairs})


def _rivals(evidence: Evidence, source: LabelSource, is_confirmed: bool) -> bool:
    """Return whether the evidence looks like labels, and groups the images in another way."""
    rank, pairs = _rank(evidence), evidence.pairs(evidence.understood.labels)
    classes = {label for _, label in pairs}
    if source.are_scattered:
        return rank < 4
    if len(pairs) == len(evidence.values):
        return False  # It divides the classes further.
    if not source.is_folders:
        return rank == 0 and len(pairs) > len(classes)
    if is_confirmed:
        return False
    # A healthy class is good evidence that the folders are classes.
    if any(names_a_control(name, loosely=True) for name in classes):
        is_coarser = len(pairs) == len(classes)
        return rank < 2 and (not is_coarser or bool(_numbered_parts(classes)))
    return rank < 4


def _numbered_parts(classes: set[str]) -> list[Advice]:
    """Return advice to merge classes such as covid1, covid2, normal1 and normal2."""
    parts = defaultdict(list)
    for name in classes:
        found = re.fullmatch(
            r"(.*?[^\W\d_]{3})[\W_]*(?:part|batch)?[\W_]*\d+\)?", name, re.IGNORECASE
        )
        parts[found[1] if found else ""].append(name)
    parts.pop("", None)
    if sum(len(names) > 1 for names in parts.values()) < 2:
        return []
    merge = {f"{stem}*": stem for stem in sorted(parts, key=lambda own: (-len(own), own))}
    problem = f"The classes {some(classes)} may be numbered parts of {len(parts)} classes."
    return [Advice(problem, [Cure({"merge": merge})], lead="If they are, give")]
