"""Which level of folders holds the classes, from the evidence of names and files."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from statistics import median

from ctbade_tune.vision.data.reading.decoding import read_header
from ctbade_tune.vision.data.reading.formats.opened import spread
from ctbade_tune.vision.data.reading.names import (
    FOLD_WORDS,
    PATIENT_WORDS,
    SHARD_WORDS,
    has_digit,
    letters_of,
    names_a_control,
    words,
)
from ctbade_tune.vision.data.reading.samples import DataError, Sample, listing, some

Level = dict[str, list[Sample]]  # by the name of their folder at one depth

_SHARDS, _FOLDS, _IDS = "parts of one set", "folds", "patients or studies"
_ID_WORDS = PATIENT_WORDS | {"id", "study", "series", "scan", "exam", "visit", "st", "se", "sr"}
_CLASS_WORDS = {"class", "c", "label", "category", "grade", "stage", "type", "level", "score"}
_DATE = re.compile(r"(19|20)\d\d([-_.]?\d\d){0,2}")
_MANY = 8  # numbered folders


class NoClasses(DataError):
    """The folders alone do not label the images."""


def level_at(samples: Sequence[Sample], depth: int) -> Level:
    level = defaultdict(list)
    for sample in samples:
        if len(sample.folders) > depth:
            level[sample.folders[depth]].append(sample)
    return level


def class_depth(samples: Sequence[Sample], labelled_elsewhere: Callable[[int], bool]) -> int:
    """`labelled_elsewhere` tells whether a label file contradicts the folders at a depth."""
    levels = [level_at(samples, at) for at in range(max(len(s.folders) for s in samples))]
    varying = [at for at, level in enumerate(levels) if len(level) > 1]
    candidates: list[int] = []
    passed: dict[int, str] = {}
    lopsided = False
    for depth, below in zip(varying, [*varying[1:], None], strict=False):
        kind = _other_than_classes(levels[depth])
        if not (kind or candidates) and all(map(has_digit, levels[depth])):
            kind = _SHARDS if labelled_elsewhere(depth) else ""
        if kind:
            passed[depth] = kind
        else:
            candidates.append(depth)
        crossed = below is not None and _crosses(levels[depth], below)
        if not (crossed or kind) and below is not None and _is_all_but(levels[depth], below):
            crossed = lopsided = True
        if not crossed and (candidates or kind == _IDS):
            break
    candidates = [
        at for at in candidates if not all(map(_DATE.fullmatch, levels[at]))
    ] or candidates
    above = {kind for depth, kind in passed.items() if candidates and depth < candidates[-1]}
    # Where two levels could be the classes, the one that has the healthy among its names is.
    telling = [
        depth
        for depth in candidates
        if any(names_a_control(name, loosely=depth == candidates[0]) for name in levels[depth])
    ]
    chosen = (
        telling
        if len(telling) == 1 and (not lopsided or telling[0] == candidates[0])
        else candidates
    )
    if len(chosen) == 1 and _FOLDS not in above:
        numbered = all(name.isdigit() for name in levels[chosen[0]])
        if _IDS not in above or telling or (numbered and len(levels[chosen[0]]) == 2):
            return chosen[0]
    readings = [
        f"class_level={depth + 1} (--class-level {depth + 1}): {len(levels[depth])} classes, "
        + some(levels[depth])
        + (f", though they look like {passed[depth]}" if depth in passed else "")
        for depth in sorted([*candidates, *passed])
    ]
    if not candidates:
        raise NoClasses(f"Its folders could be taken as:{listing(readings)}" if readings else "")
    raise DataError(
        "can be read in more than one way. Give one of its folders, or pool them and pick the "
        f"classes:{listing(readings)}"
    )


def _other_than_classes(level: Level) -> str:
    numbered = [name for name in level if has_digit(name)]
    if len(level) >= _MANY and median(map(len, level.values())) == 1:
        return _IDS
    if len(numbered) > 0.8 * len(level) and (kind := _kind_of_numbers(numbered)):
        return kind
    return _IDS if len(level) > 3 and _each_holds_one_patient(level) else ""


def _kind_of_numbers(names: list[str]) -> str:
    stems = {letters_of(name) for name in names}
    last_words = {stem.rpartition(" ")[2] for stem in stems}
    if last_words <= _CLASS_WORDS or all(re.fullmatch(r"n\d{8}", name) for name in names):
        return ""  # the latter are WordNet's, as in ImageNet
    for kind, known in ((_IDS, _ID_WORDS | {"p"}), (_FOLDS, FOLD_WORDS), (_SHARDS, SHARD_WORDS)):
        if len(stems) == 1 and last_words <= known:
            return kind
    if all(re.fullmatch(r"[\da-fA-F.-]{10,}", name) for name in names):
        return _IDS
    numbers = [[word for word in words(name) if word.isdigit()][-1] for name in names]
    if stems == {""}:  # classes count from 0 or 1, or are small
        return _IDS if len(names) >= _MANY and min(map(int, numbers)) > 99 else ""
    padded = any(len(number) > 1 and number.startswith("0") for number in numbers)
    if len(names) >= _MANY * len(stems) / 2 and (padded or len(names) >= _MANY):
        return _IDS
    return _SHARDS if padded and len(stems) == 1 else ""


def _each_holds_one_patient(level: Level) -> bool:
    folders, patients = list(level.values()), set()
    for at in (probed := spread(len(folders), 6)):
        members = folders[at]
        scans = (read_header(members[index]) for index in {0, len(members) // 2, len(members) - 1})
        if len(found := {scan.patient for scan in scans if scan}) != 1:
            return False
        patients |= found
    return len(patients) == len(probed)


def _is_all_but(level: Level, below: int) -> bool:
    """Whether one folder with subfolders holds nearly everything, as data does beside figures."""
    largest = max(level.values(), key=len)
    return (
        len(largest) >= 0.95 * sum(map(len, level.values())) and len(level_at(largest, below)) > 1
    )


def _crosses(level: Level, below: int) -> bool:
    """Whether the same subfolders recur in these folders, as classes would within sources."""
    children = [level_at(members, below) for members in level.values()]
    if all(any(map(names_a_control, each)) for each in children):
        return True
    keys = Counter(key for each in children for key in set(map(words, each)))
    recurring = sum(len(m) for each in children for n, m in each.items() if keys[words(n)] > 1)
    choice = any(len(each) > 1 for each in children) or sum(n > 1 for n in keys.values()) > 1
    return choice and 2 * recurring >= sum(map(len, level.values()))
