"""Whose image each is: as the user says, else by a column or a tag, else by the paths.

A patient is the outermost thing that the evidence shows, and never a study or a visit inside it.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.decoding.batch import Picture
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
_FEWEST = 3  # in a class: one for each split


class Patients(NamedTuple):
    ids: list[str]  # for each picture
    ties: list[str]  # see ImageSet
    source: str


def check_pattern(patient: object) -> None:
    if patient is not None and patient is not False:
        try:
            re.compile(patient if isinstance(patient, str) else "(")
        except re.error:
            raise ValueError(
                f"patient={patient!r} must be a regular expression that finds the patient in a "
                r"path, such as r'case(\d+)', or False for none"
            ) from None


def by_pattern(pattern: str, samples: Sequence[Sample], root: Path | None) -> list[str]:
    """Its first group, or its whole match, in the path below `root`; failing that, the whole."""
    paths = [sample.path.as_posix() for sample in samples]
    below = f"{root.as_posix().rstrip('/')}/" if root else ""
    search, inner = re.compile(pattern).search, [path.removeprefix(below) for path in paths]
    best = [search(path) or search(f"/{path}") for path in inner]
    best = best if any(best) else list(map(search, paths))
    return [next(filter(None, found.groups()), found[0]) if found else "" for found in best]


def with_pattern(samples: list[Sample], pattern: str, root: Path | None) -> list[str]:
    found = by_pattern(pattern, samples, root)
    if samples and not any(found):
        raise DataError(
            f"patient={pattern!r} finds nothing in paths such as {samples[0].path}; give a regular "
            "expression whose first group is the patient"
        )
    return found


def tidy_ids(ids: Sequence[str]) -> list[str]:
    """`7`, `007` and `7.0` are one patient, and so are `p7` and `P7`."""
    spellings: dict[str, str] = {}
    tidy = {}
    for given in sorted(set(ids), key=lambda text: (len(text), text)):
        text = "" if given.casefold() in _UNKNOWN else " ".join(given.split())
        tidy[given] = spellings.setdefault(number_form(text).casefold(), text)
    return [tidy[given] for given in ids]


def find_patients(
    samples: Sequence[Sample], pictures: Sequence[Picture], account: Account
) -> Patients:
    given, kind = account.patients_from, account.patients_are
    rows = [picture.sample for picture in pictures]
    labels = [samples[at].label for at in rows]
    guesses, guessed_ties, guessed_from = _from_paths(samples)
    by_path, scans = [guesses[at] for at in rows], [picture.scan for picture in pictures]
    studies = _sound([scan.study if scan else "" for scan in scans], labels, by_path)
    tags = [s.patient if s and not _PLACEHOLDER.fullmatch(s.patient) else "" for s in scans]
    tags = _sound(tidy_ids(tags), labels, [a or b for a, b in zip(by_path, studies, strict=True)])
    if len(set(tags)) == len(tags) and len(set(by_path)) < len(by_path) and all(by_path):
        tags = [""] * len(tags)  # some anonymisers draw a new id for every file
    stacks = {p.sample: samples[p.sample].path for p in pictures if p.facts.frame is not None}
    start = len(shared_start([path.parent.parts for path in stacks.values()]))
    volumes = ["/".join(stacks[at].parts[start:]) if at in stacks else "" for at in rows]
    own = tidy_ids([samples[at].patient for at in rows])
    if kind and (outer := _around(own, kind, tags, by_path)):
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
        guessed_ties[at] if id_ == guesses[at] else "" for at, id_ in zip(rows, ids, strict=True)
    ]
    if given.startswith("the column") and any(tags):  # which may count studies
        ties = [tag or tie for tag, tie in zip(tags, ties, strict=True)]
    return Patients(ids, ties if any(ties) else [], " and ".join(used))


def _around(own: list[str], kind: str, tags: list[str], by_path: list[str]) -> list[str] | None:
    """Ids that each hold several of the label file's, where those are not the patients."""
    for outer in (tags, by_path) if kind != "patients" else ():
        pairs, count = set(zip(own, outer, strict=True)), len(set(outer))
        if not (all(outer) and all(own) and len(pairs) == len(set(own)) > count):
            continue
        is_named = outer is tags or all(PATIENT_WORDS & set(words(each)) for each in set(outer))
        inner = [each.rstrip("/\\").replace("\\", "/").rpartition("/")[2] for each in set(own)]
        are_visits = len(set(inner)) < len(inner) or all(map(_VISIT_NAME.fullmatch, inner))
        if is_named or (kind == "rows" and are_visits) or _are_people(count, len(pairs)):
            return outer
    return None


def _without_visits(ids: list[str]) -> list[str]:
    """`P12` for `P12_visit2`, if that leaves many patients with a few visits each."""
    whole = [_VISIT_SUFFIX.sub("", each) for each in ids]
    return whole if _are_people(len(set(whole)), len(set(ids))) else ids


def _are_people(outer: int, inner: int) -> bool:
    """Many with a few studies each are. A few with many each are sites."""
    return 2 * _FEWEST <= outer < inner < outer**2


def _sound(ids: list[str], labels: list[str], finer: list[str]) -> list[str]:
    """Without any id that so much of a labelled set shares that it can only be a placeholder."""
    for common, count in Counter(ids).most_common(3):
        members = [at for at, each in enumerate(ids) if each == common]
        classes, parts = ({column[at] for at in members} - {""} for column in (labels, finer))
        if count > 0.3 * len(ids) and classes and (len(classes) > 1 or len(parts) >= _FEWEST):
            ids = ["" if each == common else each for each in ids]
    return ids


def _from_paths(samples: Sequence[Sample]) -> tuple[list[str], list[str], str]:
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
    if not _counted_anew(names, parents):
        return names, [""] * len(names), source
    # Then patient1 of one class is probably not patient1 of another. In case it is, they are tied.
    ids = [name and f"{parent}/{name}" for parent, name in zip(parents, names, strict=True)]
    return (
        ids,
        [name and f"{s.split}/{name}" for s, name in zip(samples, names, strict=True)],
        source,
    )


def _patient_depth(label: str, paths: set[tuple[str, ...]], shared: set[str]) -> int | None:
    """`shared` are the names of folders that several classes have."""
    levels = [{p[at] for p in paths if len(p) > at} for at in range(max(map(len, paths)))]
    for depth, names in enumerate(levels):
        numbered = {name for name in names if has_digit(name) and name != label}
        if 2 * sum(letters_of(name) in PATIENT_WORDS for name in numbered) > len(names):
            return depth
    for depth, names in enumerate(levels):
        prefixes = all(p[depth + 1].startswith(p[depth]) for p in paths if len(p) > depth + 1)
        buckets = prefixes and depth + 1 < len(levels) and len(levels[depth + 1]) > len(names)
        if not buckets and _look_like_ids(names, shared, bool(label)):
            return depth
    return None


def _look_like_ids(names: set[str], shared: set[str], labelled: bool) -> bool:
    numbered = 2 * sum(map(has_digit, names)) > len(names)
    if numbered and any(set(words(name)) & (SHARD_WORDS | FOLD_WORDS) for name in names):
        return False
    if 2 * len(names & shared) > len(names):  # as views, years and magnifications are
        return numbered and len(names) >= 2 * _FEWEST
    return len(names) >= ((_FEWEST if labelled else 2) if numbered else 2 * _FEWEST)


def _counted_anew(names: list[str], parents: list[str]) -> bool:
    """Whether each folder numbers its patients from the start."""
    within = defaultdict(set)
    for name, parent in zip(names, parents, strict=True):
        if name:
            within[parent].add(name)
    recurring = Counter(name for each in within.values() for name in each)
    return len(within) > 1 and all(
        2 * sum(recurring[name] > 1 for name in each) > min(map(len, within.values()))
        and any(word.isdigit() and int(word) <= 1 for name in each for word in words(name))
        for each in within.values()
    )
