"""Each image's patient is as the user says, or else comes from a column, a tag or the paths.

A patient is the outermost thing that the evidence shows, and never a study or a visit inside it.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.decoding.batch import Picture
from ctbade_tune.vision.data.reading.finding.extras.roles import by_pattern
from ctbade_tune.vision.data.reading.finding.labels import number_form
from ctbade_tune.vision.data.reading.finding.split_folders import shared_start
from ctbade_tune.vision.data.reading.names import (
    FOLD_WORDS,
    PATIENT_WORDS,
    SHARD_WORDS,
    has_digit,
    letters_of,
    words,
)
from ctbade_tune.vision.data.reading.samples import Sample

_UNKNOWN = {"", "-", "?", "na", "n/a", "#n/a", "nan", "none", "null", "unknown"}
_PLACEHOLDER = re.compile(r"anon\w*?(?<!\d)|0+|x+|removed|patient|no ?id", re.IGNORECASE)
_IN_NAME = re.compile(r"(?<![a-z])(?:patient|person|subject|subj|sub|participant)[-_ ]?\d+", re.I)
_VISIT = r"(?:visit|study|ses(?:sion)?|exam|scan|series|day|week|month|tp|timepoint|v)[-_ ]?\d+"
_VISIT_NAME = re.compile(rf"{_VISIT}.*|baseline|follow.?up.*|(19|20)\d\d([-_.]?\d\d){{2}}", re.I)
_VISIT_SUFFIX = re.compile(rf"(?<=\d)[-_ ]+(?:{_VISIT}|baseline|follow.?up).*", re.I)
_FEWEST = 3  # a class needs a patient for each split


class Patients(NamedTuple):
    """These are the patients of a set's pictures, and where they came from."""

    ids: list[str]  # for each picture
    ties: list[str]  # see ImageSet
    source: str


def check_pattern(patient: object) -> None:
    """Refuse a `patient=` that is not None, False or a valid regular expression."""
    if patient is not None and patient is not False:
        try:
            re.compile(patient if isinstance(patient, str) else "(")
        except re.error:
            raise ValueError(
                f"patient={patient!r} must be a regular expression that finds the patient in a "
                r"path, such as r'case(\d+)', or False for none"
            ) from None


def with_pattern(samples: list[Sample], pattern: str, root: Path | None) -> list[str]:
    """Return the patients that `by_pattern` finds, or refuse a pattern that finds none."""
    found = by_pattern(pattern, samples, root)
    if samples and not any(found):
        raise DataError(
            f"{option(patient=pattern)} finds nothing in paths such as {samples[0].path}; give "
            "a regular expression whose first group is the patient"
        )
    return found


def tidy_ids(ids: Sequence[str]) -> list[str]:
    """Return the ids with one spelling for each patient, and "" for those such as `n/a`.

    `7`, `007` and `7.0` are one patient, and so are `p7` and `P7`.
    """
    spellings: dict[str, str] = {}
    tidy = {}
    for given in sorted(set(ids), key=lambda text: (len(text), text)):
        text = "" if given.casefold() in _UNKNOWN else " ".join(given.split())
        tidy[given] = spellings.setdefault(number_form(text).casefold(), text)
    return [tidy[given] for given in ids]


def find_patients(
    samples: Sequence[Sample],
    pictures: Sequence[Picture],
    account: Account,
    has_classes: bool = True,
) -> Patients:
    """Return each picture's patient, from the first source that gives one.

    The sources are the samples' own ids, the DICOM tag PatientID, the paths, the DICOM studies, and
    the volumes' files. Unless it `has_classes`, the set is not searched label by label.
    """
    given, kind = account.patients_from, account.patients_are
    rows = [picture.sample for picture in pictures]
    labels = [samples[index].label for index in rows]
    if not has_classes:  # A label that is also a folder's name still keeps it from being a patient.
        samples = [s if s.label in s.folders else replace(s, label="any") for s in samples]
    guesses, guessed_ties, guessed_from = _from_paths(samples)
    by_path, scans = [guesses[index] for index in rows], [picture.scan for picture in pictures]
    studies = _without_placeholders([scan.study if scan else "" for scan in scans], labels, by_path)
    tags = [
        scan.patient if scan and not _PLACEHOLDER.fullmatch(scan.patient) else "" for scan in scans
    ]
    tags = _without_placeholders(
        tidy_ids(tags), labels, [id_ or study for id_, study in zip(by_path, studies, strict=True)]
    )
    if len(set(tags)) == len(tags) and len(set(by_path)) < len(by_path) and all(by_path):
        tags = [""] * len(tags)  # some anonymisers draw a new id for every file
    stacks = {
        picture.sample: samples[picture.sample].path
        for picture in pictures
        if picture.facts.frame is not None
    }
    start = len(shared_start([path.parent.parts for path in stacks.values()]))
    volumes = ["/".join(stacks[index].parts[start:]) if index in stacks else "" for index in rows]
    own = tidy_ids([samples[index].patient for index in rows])
    if kind and (outer := _enclosing_ids(own, kind, tags, by_path)):
        own, given = outer, "the DICOM tag PatientID" if outer is tags else guessed_from
    elif kind and (whole := _without_visits(own)) != own:
        own, given = whole, f"{given}, without the visit"
    sources = [
        (given, own),
        ("the DICOM tag PatientID", tags),
        (guessed_from, by_path),
        ("the DICOM studies", studies),
        ("the volumes' files", _without_visits(volumes)),
    ]
    ids, used = [""] * len(rows), []
    for name, found in sources:
        if any(new and not old for old, new in zip(ids, found, strict=True)):
            ids = [old or new for old, new in zip(ids, found, strict=True)]
            used.append(name)
    ties = [
        guessed_ties[index] if id_ == guesses[index] else ""
        for index, id_ in zip(rows, ids, strict=True)
    ]
    if given.startswith("the column") and any(tags):  # the column may identify studies
        ties = [tag or tie for tag, tie in zip(tags, ties, strict=True)]
    return Patients(ids, ties if any(ties) else [], " and ".join(used))


def _enclosing_ids(
    own: list[str], kind: str, tags: list[str], by_path: list[str]
) -> list[str] | None:
    """Return the ids from the tags or paths if they are the true patients, or else None.

    They are when the label file's `own` ids identify studies or rows, and each outer id holds
    several.
    """
    for outer in (tags, by_path) if kind != "patients" else ():
        pairs, count = set(zip(own, outer, strict=True)), len(set(outer))
        if not (all(outer) and all(own) and len(pairs) == len(set(own)) > count):
            continue
        is_named = outer is tags or all(PATIENT_WORDS & set(words(name)) for name in set(outer))
        inner = [name.rstrip("/\\").replace("\\", "/").rpartition("/")[2] for name in set(own)]
        are_visits = len(set(inner)) < len(inner) or all(map(_VISIT_NAME.fullmatch, inner))
        if is_named or (kind == "rows" and are_visits) or _are_people(count, len(pairs)):
            return outer
    return None


def _without_visits(ids: list[str]) -> list[str]:
    """Return `P12` for `P12_visit2`, if that leaves many patients with a few visits each."""
    whole = [_VISIT_SUFFIX.sub("", id_) for id_ in ids]
    return whole if _are_people(len(set(whole)), len(set(ids))) else ids


def _are_people(outer: int, inner: int) -> bool:
    """Return whether `outer` groups that hold `inner` studies in all are likely to be patients.

    Many groups with a few studies each are patients. A few with many each are sites.
    """
    return 2 * _FEWEST <= outer < inner < outer**2


def _without_placeholders(ids: list[str], labels: list[str], finer: list[str]) -> list[str]:
    """Return the ids, with "" for any so common that it can only be a placeholder.

    Such an id covers much of a labelled set, and spans several classes or several of the `finer`
    ids.
    """
    for common, count in Counter(ids).most_common(3):
        members = [index for index, id_ in enumerate(ids) if id_ == common]
        classes, parts = ({column[index] for index in members} - {""} for column in (labels, finer))
        if count > 0.3 * len(ids) and classes and (len(classes) > 1 or len(parts) >= _FEWEST):
            ids = ["" if id_ == common else id_ for id_ in ids]
    return ids


def _from_paths(samples: Sequence[Sample]) -> tuple[list[str], list[str], str]:
    """Return the patients that the folders or file names suggest, their ties, and the source."""
    by_label: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    for sample in samples:
        by_label[sample.label].add(sample.folders)
    in_classes = Counter(name for paths in by_label.values() for name in set().union(*paths))
    shared = {name for name, count in in_classes.items() if count > 1}
    depths = {label: _patient_depth(label, paths, shared) for label, paths in by_label.items()}
    names, parents, source = [], [], "the files' names"
    for sample in samples:
        depth, in_name = depths[sample.label], _IN_NAME.search(sample.path.name)
        if depth is not None and depth < len(sample.folders):
            name, source = sample.folders[depth], "the folders"
        else:
            name, depth = in_name[0] if in_name else "", len(sample.folders)
        names.append(name)
        parents.append("/".join(sample.folders[:depth]))
    names = _without_visits(names)
    within_splits = [
        f"{own.split}/{parent}".strip("/") for own, parent in zip(samples, parents, strict=True)
    ]
    if _restarts_in_each_split(samples, names, within_splits):
        parents = within_splits
    elif not _numbering_restarts(names, parents):
        return names, [""] * len(names), source
    # Each folder restarts its numbers, so patient1 of one class is probably not patient1 of
    # another. In case it is, the two are tied and stay in one split.
    ids = [name and f"{parent}/{name}" for parent, name in zip(parents, names, strict=True)]
    return (
        ids,
        [name and f"{sample.split}/{name}" for sample, name in zip(samples, names, strict=True)],
        source,
    )


def _patient_depth(label: str, paths: set[tuple[str, ...]], shared: set[str]) -> int | None:
    """Return the depth of the patients' folders within a class, or None if it has none.

    `shared` holds the names of the folders that several classes have.
    """
    levels = [
        {path[index] for path in paths if len(path) > index}
        for index in range(max(map(len, paths)))
    ]
    for depth, names in enumerate(levels):
        numbered = {name for name in names if has_digit(name) and name != label}
        if 2 * sum(letters_of(name) in PATIENT_WORDS for name in numbered) > len(names):
            return depth
    for depth, names in enumerate(levels):
        prefixes = all(
            path[depth + 1].startswith(path[depth]) for path in paths if len(path) > depth + 1
        )
        buckets = prefixes and depth + 1 < len(levels) and len(levels[depth + 1]) > len(names)
        if not buckets and _look_like_ids(names, shared, bool(label)):
            return depth
    return None


def _look_like_ids(names: set[str], shared: set[str], labelled: bool) -> bool:
    """Tell if these folders' names look like patients, and not like shards, folds or views."""
    numbered = 2 * sum(map(has_digit, names)) > len(names)
    if numbered and any(set(words(name)) & (SHARD_WORDS | FOLD_WORDS) for name in names):
        return False
    if 2 * len(names & shared) > len(names):  # as views, years and magnifications are
        return numbered and len(names) >= 2 * _FEWEST
    return len(names) >= ((_FEWEST if labelled else 2) if numbered else 2 * _FEWEST)


def _restarts_in_each_split(
    samples: Sequence[Sample], names: list[str], parents: list[str]
) -> bool:
    """Return whether each split numbers its patients from the start, and does not share them.

    Splits that really share their patients have different files for them. Here the same patient's
    name comes with the same file's name in several splits, and the splits differ in size.
    """
    splits, patients = defaultdict(set), defaultdict(set)
    for sample, name in zip(samples, names, strict=True):
        if name and sample.split:
            splits[sample.label, name, sample.path.name].add(sample.split)
            patients[sample.split].add((sample.label, name))
    if len(patients) < 2 or not _numbering_restarts(names, parents):
        return False
    fewest, most = min(patients.values(), key=len), max(patients.values(), key=len)
    clashing = {key[:2] for key, own in splits.items() if len(own) > 1}
    return len(fewest) < len(most) and 2 * len(clashing & fewest) > len(fewest)


def _numbering_restarts(names: list[str], parents: list[str]) -> bool:
    """Return whether each parent folder numbers its patients from the start."""
    within = defaultdict(set)
    for name, parent in zip(names, parents, strict=True):
        if name:
            within[parent].add(name)
    recurring = Counter(name for members in within.values() for name in members)
    return len(within) > 1 and all(
        2 * sum(recurring[name] > 1 for name in members) > min(map(len, within.values()))
        and any(word.isdigit() and int(word) <= 1 for name in members for word in words(name))
        for members in within.values()
    )
