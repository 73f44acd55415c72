"""This module judges whether unused evidence groups the images as patients do."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Sequence

from ctbade_tune.vision.data.reading.cures import Advice
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.extras.keys import are_codes, are_small
from ctbade_tune.vision.data.reading.names import (
    FOLD_WORDS,
    PATIENT_WORDS,
    SHARD_WORDS,
    describes,
    words,
)
from ctbade_tune.vision.data.reading.samples import some
from ctbade_tune.vision.data.reading.stock.evidence import LEVEL, Evidence

_PERSON_WORDS = PATIENT_WORDS | {
    "patients", "patientid", "subjectid", "pid", "mrn", "donor", "individual", "proband",
    "volunteer", "animal", "paciente", "paziente",
}  # fmt: skip
_LABEL_WORDS = {"label", "score", "grade", "stage", "status", "type"}
_FEWEST_NAMED, _FEWEST = 4, 6  # groups


def unused_patients(all_evidence: Sequence[Evidence], has_patients: bool) -> list[Advice]:
    """Return advice on the likeliest evidence whose groups the splits would divide.

    If the reading `has_patients`, only evidence that is named for patients is set against them.
    """
    found = [
        own
        for own in all_evidence
        if (_is_named(own) or not has_patients) and _may_be_ids(own) and _groups_like_patients(own)
    ]
    if not found:
        return []
    best = min(found, key=lambda own: (not _is_named(own), len(own.values)))
    problem = (
        f"{best.subject} groups the images as patients do ({some(best.values[:3], 2)}), and was "
        "not used, so one patient may be in several splits."
    )
    otherwise = "If it holds the patients, add it to a label file as its patient column."
    return [Advice(problem, best.as_role("patient"), otherwise, "If it holds the patients, give")]


def _is_named(evidence: Evidence) -> bool:
    return bool(evidence.words & _PERSON_WORDS)


def _may_be_ids(evidence: Evidence) -> bool:
    if describes(evidence.name) or evidence.words & _LABEL_WORDS or evidence.fill < 0.5:
        return False
    count, files = len(evidence.values), len(evidence.cells) - evidence.counts[""]
    if not (_FEWEST_NAMED if _is_named(evidence) else _FEWEST) <= count < files:
        return False
    first = evidence.values[:100]
    if evidence.kind == LEVEL and (SHARD_WORDS | FOLD_WORDS).intersection(words(first[0])):
        return False
    is_many = count >= 20 or count**2 >= files  # A few large groups are sites or batches.
    is_short = max(map(len, first)) <= 70
    is_text = not any(character.isdigit() for value in first for character in value)
    are_names = is_text and (_is_named(evidence) or count >= max(10, files / 10))
    return is_short and (is_many or _is_named(evidence)) and (are_codes(first) or are_names)


def _groups_like_patients(evidence: Evidence) -> bool:
    """Return whether the groups span the reading's, and behave as patients and not as counters."""
    understood, count = evidence.understood, len(evidence.values)
    groups = [
        patient or path for patient, path in zip(understood.patients, understood.paths, strict=True)
    ]
    links = evidence.pairs(groups)
    # It must join some of the reading's groups, and cut through hardly any.
    if len(links) == count or len(links) > 1.05 * len({group for _, group in links}):
        return False
    by_label = evidence.pairs(understood.labels)
    if len(by_label) == count <= len({label for _, label in by_label}):
        return False  # It only renames the classes.
    if _is_named(evidence):
        return True
    repeats = by_label.total() - count
    if repeats < max(3, 0.05 * by_label.total() * understood.share):
        return False
    cells = [cell for cell in evidence.cells if cell]
    is_sorted = sum(map(operator.eq, cells, cells[1:])) >= 0.9 * repeats
    signs = is_sorted + (is_pure := _keeps_one_label(by_label, repeats))
    if evidence.kind == LEVEL:  # Folders are sorted, and in the paths, whatever they hold.
        return signs == 2
    is_code = are_codes(evidence.values[:100]) and not are_small(evidence.values[:100])
    # Many small groups are a sign too, since a counter or a category makes a few large ones.
    signs += count >= max(12, len(cells) / 10) and 4 * repeats >= len(cells) * understood.share
    return signs >= 1 if is_code or _is_in_paths(evidence) else is_sorted and is_pure


def _keeps_one_label(by_label: Counter[tuple[str, str]], repeats: int) -> bool:
    """Return whether a group's images share their label far more often than by chance."""
    labels, commonest = Counter[str](), Counter[str]()
    for (value, label), count in by_label.items():
        labels[label] += count
        commonest[value] = max(commonest[value], count)
    by_chance = repeats * (1 - max(labels.values()) / labels.total())
    return by_chance >= 2 and by_label.total() - commonest.total() <= 0.2 * by_chance


def _is_in_paths(evidence: Evidence) -> bool:
    """Return whether each cell is the first number of its file's name, or one of its folder's."""
    rows = [row for row in spread(len(evidence.cells), 50) if evidence.cells[row]]

    def holds(row: int) -> bool:
        folder, _, name = evidence.understood.paths[row].rpartition("/")
        numbers = [word for word in words(name) if word.isdigit()][:1]
        numbers += [word for word in words(folder) if word.isdigit()]
        return evidence.cells[row].lstrip("0") in (number.lstrip("0") for number in numbers)

    return sum(map(holds, rows)) >= 0.9 * len(rows)
