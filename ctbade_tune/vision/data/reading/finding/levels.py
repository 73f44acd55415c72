"""This module decides which level of folders holds the classes, from their names and files."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option_name
from ctbade_tune.vision.data.reading.cures import Advice, Cure, Refusal
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.decoding.opening import read_header
from ctbade_tune.vision.data.reading.names import (
    FOLD_WORDS,
    PATIENT_WORDS,
    SHARD_WORDS,
    has_digit,
    letters_of,
    names_a_control,
    split_in,
    words,
)
from ctbade_tune.vision.data.reading.samples import Sample, some

Level = dict[str, list[Sample]]  # by the name of their folder at one depth

_SHARDS, _FOLDS, _IDS = "parts of one set", "folds", "patients or studies"
_TASKS = "tasks, versions or places for files"
_TASK_WORDS = {"task", "classification", "segmentation", "detection", "preprocessed", "resized"}
_COLLECTION_WORDS = {
    "set", "sets", "dataset", "data", "binary", "multiclass", "original", "augmented", "raw",
    "processed",
}  # fmt: skip
_PLACE_WORDS = {
    "images", "imgs", "img", "data", "dataset", "scans", "png", "jpg", "jpeg", "dicom", "dcm",
    "test", "thumbnails",
}  # fmt: skip
_VIEW_WORDS = {
    "left", "right", "ap", "pa", "frontal", "lateral", "axial", "coronal", "sagittal", "cc", "mlo",
}  # fmt: skip
_ID_WORDS = PATIENT_WORDS | {"id", "study", "series", "scan", "exam", "visit", "st", "se", "sr"}
_CLASS_WORDS = {"class", "c", "label", "category", "grade", "stage", "type", "level", "score"}
_DATE = re.compile(r"(19|20)\d\d([-_.]?\d\d){0,2}")
_MANY = 8  # numbered folders


class NoClasses(DataError):
    """The folders alone do not label the images. `cures` would take some of them as classes."""

    def __init__(self, message: str = "", cures: Sequence[Cure] = ()) -> None:
        super().__init__(message)
        self.cures = cures


def level_at(samples: Sequence[Sample], depth: int) -> Level:
    """Return the samples by the name of their folder at this depth."""
    level = defaultdict(list)
    for sample in samples:
        if len(sample.folders) > depth:
            level[sample.folders[depth]].append(sample)
    return level


def class_depth(
    samples: Sequence[Sample], root: Path, labelled_elsewhere: Callable[[int], bool]
) -> int:
    """Return the depth of the class folders, or refuse with the possible readings if in doubt.

    `labelled_elsewhere` tells whether a label file contradicts the folders at a depth.
    """
    levels = [
        level_at(samples, index) for index in range(max(len(sample.folders) for sample in samples))
    ]
    kinds = _kinds_of(levels, labelled_elsewhere)
    candidates = [depth for depth, kind in kinds.items() if not kind]
    candidates = [index for index in candidates if not _are_incidental(levels[index])] or candidates
    if candidates:
        first, *deeper = candidates
        above = {kind for depth, kind in kinds.items() if depth < first} - {_SHARDS, ""}
        healthy = _has_control(levels[first])
        # A level with a healthy class wins over its subfolders, unless they have one too.
        alone = not deeper or (
            healthy and not any(_has_control(levels[depth], False) for depth in deeper)
        )
        within_patients = above == {_IDS} and (healthy or set(levels[first]) == {"0", "1"})
        if alone and (not above or within_patients):
            return first
    cures = [
        Cure(
            {"class_level": depth + 1},
            f"{len(levels[depth])} classes, {some(levels[depth])}"
            + (f", though they look like {kind}" if kind else ""),
        )
        for depth, kind in kinds.items()
    ]
    if not candidates:
        raise NoClasses(cures=cures)
    name, members = max(levels[min(kinds)].items(), key=lambda entry: len(entry[1]))
    below = members[0].path.relative_to(root).parts
    if name in below and root.is_dir():
        one = root.joinpath(*below[: below.index(name) + 1])
        cures.append(Cure(note="one of its folders alone", source=one))
    problem = f"{root} can be read in more than one way. A level of classes pools those above it."
    otherwise = (
        f"Give one of its folders, or the level of its classes as {option_name('class_level')}."
    )
    raise Refusal(Advice(problem, cures, otherwise, is_choice=True))


def _kinds_of(levels: list[Level], labelled_elsewhere: Callable[[int], bool]) -> dict[int, str]:
    """Return what each level that matters looks like, by depth; "" if it may be the classes."""
    varying = [index for index, level in enumerate(levels) if len(level) > 1]
    kinds: dict[int, str] = {}
    for depth, below in zip(varying, [*varying[1:], None], strict=False):
        level, first = levels[depth], "" not in kinds.values()
        kind = _other_than_classes(level)
        if not kind and first and not _has_control(level):
            named_below = below is not None and not _other_than_classes(levels[below])
            if _are_collections(level, named_below):
                kind = _TASKS
            elif all(map(has_digit, level)) and labelled_elsewhere(depth):
                kind = _SHARDS
        elif not first and len(level) > 10 and all(map(str.isdigit, level)):
            kind = _IDS
        kinds[depth] = kind
        more = below is not None and (
            _subfolders_recur(level, below) or _one_folder_dominates(level, below)
        )
        if not more and (kind == _IDS or "" in kinds.values()):
            break
    return kinds


def _has_control(level: Level, loosely: bool = True) -> bool:
    """Return whether one of the folders is named like a healthy class."""
    return any(names_a_control(name, loosely) for name in level)


def _are_incidental(level: Level) -> bool:
    """Tell if the folders are dates or views, which are classes only if nothing else could be."""
    return all(_DATE.fullmatch(name) or set(words(name)) <= _VIEW_WORDS for name in level)


def _are_collections(level: Level, named_below: bool) -> bool:
    """Tell if the folders are whole sets, or just places for files, as `images` and `test` are."""
    said = [{word for word in words(name) if not word.isdigit()} for name in level]
    if len(level) <= 3 and any(name_words and name_words <= _PLACE_WORDS for name_words in said):
        return True
    known = _TASK_WORDS | _COLLECTION_WORDS if named_below else _TASK_WORDS
    if 2 * sum(bool(name_words & known) for name_words in said) > len(level):
        return True
    # They are also whole sets if each has splits of its own, with named folders in them.
    return named_below and all(
        split_in(after)[0]
        for name, (sample, *_) in level.items()
        for after in [dict(itertools.pairwise(sample.path.parts)).get(name, "")]
    )


def _other_than_classes(level: Level) -> str:
    """Return what the folders look like if that is patients, folds or shards, or else ""."""
    numbered = [name for name in level if has_digit(name)]
    if len(numbered) >= _MANY and median(map(len, level.values())) == 1:
        return _IDS
    if len(numbered) > 0.8 * len(level) and (kind := _kind_of_numbers(numbered)):
        return kind
    return _IDS if len(level) > 3 and _each_holds_one_patient(level) else ""


def _kind_of_numbers(names: list[str]) -> str:
    """Return what numbered folders look like, or "" if they may be classes."""
    stems = {letters_of(name) for name in names}
    last_words = {stem.rpartition(" ")[2] for stem in stems}
    if last_words <= _CLASS_WORDS or all(re.fullmatch(r"n\d{8}", name) for name in names):
        return ""  # names such as n01440764 are WordNet's classes, as in ImageNet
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
    """Return whether each of a few folders holds the DICOM files of one patient of its own."""
    folders, patients = list(level.values()), set()
    for number in (probed := spread(len(folders), 6)):
        members = folders[number]
        scans = (read_header(members[index]) for index in {0, len(members) // 2, len(members) - 1})
        if len(found := {scan.patient for scan in scans if scan}) != 1:
            return False
        patients |= found
    return len(patients) == len(probed)


def _one_folder_dominates(level: Level, below: int) -> bool:
    """Tell if one folder with subfolders holds nearly everything, as `data` beside `figures`."""
    largest = max(level.values(), key=len)
    return (
        len(largest) >= 0.95 * sum(map(len, level.values())) and len(level_at(largest, below)) > 1
    )


def _subfolders_recur(level: Level, below: int) -> bool:
    """Tell if the same subfolders recur in these folders, as classes would within sources."""
    children = [level_at(members, below) for members in level.values()]
    if all(any(map(names_a_control, subfolders)) for subfolders in children):
        return True
    keys = Counter(key for subfolders in children for key in set(map(words, subfolders)))
    recurring = sum(
        len(members)
        for subfolders in children
        for name, members in subfolders.items()
        if keys[words(name)] > 1
    )
    choice = (
        any(len(subfolders) > 1 for subfolders in children)
        or sum(count > 1 for count in keys.values()) > 1
    )
    return choice and 2 * recurring >= sum(map(len, level.values()))
