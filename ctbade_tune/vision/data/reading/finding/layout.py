"""This module takes classes and splits from the folders that the images are in."""

from __future__ import annotations

import hashlib
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option, option_name
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.cures import Advice, Cure, NoLabels, Refusal
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.folders import is_hidden, label_files
from ctbade_tune.vision.data.reading.finding.levels import NoClasses, class_depth, level_at
from ctbade_tune.vision.data.reading.finding.masks import find_masks
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.reading.finding.split_folders import Folders, shared_start, take_splits
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.manifest import read_manifest
from ctbade_tune.vision.data.reading.finding.tables.options import TableOptions
from ctbade_tune.vision.data.reading.finding.tables.other_splits import with_folders
from ctbade_tune.vision.data.reading.names import split_in, words
from ctbade_tune.vision.data.reading.samples import Sample, some

_NESTED_WITHIN = 3  # levels
_FIXED_NAMES = ("metadata.jsonl", "metadata.csv", "_classes.csv")
_MOST_TABLES, _MOST_NAMED = 4, 20
_UNLABELLED = {"nolabel", "nolabels", "unlabeled", "unlabelled", "untagged", "unannotated"}


def label_by_folder(
    found: Sequence[Sample],
    root: Path,
    class_level: int | None,
    account: Account,
    matcher: Matcher | None = None,
) -> list[Sample]:
    """Return the samples with their classes and splits, without masks, copies and stray files.

    With a model's `matcher`, the images may all be of one class.
    """
    start = len(root.parts)
    samples = [replace(sample, folders=sample.path.parts[start:-1]) for sample in found]
    masks = find_masks(samples, class_level)
    others = [sample for sample in samples if sample.path not in masks]
    if class_level and len(level_at(others, class_level - 1)) < 2 <= len(
        level_at(samples, class_level - 1)
    ):
        masks = set()  # the user has said that they are a class
    samples = _leave_out(samples, masks.__contains__, "masks", account)
    samples = _with_splits(_without_nesting(samples), account)
    try:
        if not samples:
            raise NoClasses
        depth = (
            class_level - 1
            if class_level
            else class_depth(samples, root, _LabelFileCheck(root, samples))
        )
        if len(names := level_at(samples, depth)) < 2:
            level = option(class_level=class_level)
            raise NoClasses(f"At {level} it has {some(names) or 'no folder'}.")
    except NoClasses as error:
        refusal = _no_classes(root, len(samples), account, error)
        if matcher and samples and not (root.is_dir() and label_files(root)):
            account.classes_from = "the folder's name"
            return _of_one_class(samples, root, matcher, refusal)
        raise refusal from None
    if not class_level:
        untagged = {name for name in names if "".join(words(name)) in _UNLABELLED}
        if untagged and len(names.keys() - untagged) > 1:
            paths = {sample.path for name in untagged for sample in names[name]}
            kind = f"files in {some(untagged)}, which have no label"
            samples = _leave_out(samples, paths.__contains__, kind, account)
        echoes = _repeating_the_classes(samples, depth)
        kind = f"files in {some(echoes)}, which repeats the classes"
        repeated = {
            sample.path
            for sample in samples
            if echoes.intersection(sample.folders[depth : depth + 1])
        }
        samples = _leave_out(samples, repeated.__contains__, kind, account)
    loose = _in_no_class(samples, depth)
    samples = _leave_out(samples, loose.__contains__, "files in no class folder", account)
    samples = _leave_out(samples, _copies(samples, depth, root).__contains__, "copies", account)
    levels = {
        sample.path.parts[start:].index(sample.folders[depth]) + 1
        for sample in samples
        if sample.folders[depth] in sample.path.parts[start:]
    }
    at_level = f" at level {min(levels)}" if len(levels) == 1 else ""
    account.classes_from, account.classes_are_folders = f"the folders{at_level}", True
    if len(pooled := {"/".join(sample.folders[:depth]) for sample in samples}) > 1:
        account.classes_from = f"the folders within {some(pooled, 3)}"
    return [
        replace(sample, label=unicodedata.normalize("NFC", sample.folders[depth]))
        for sample in samples
    ]


def without_classes(found: Sequence[Sample], root: Path, account: Account) -> list[Sample]:
    """Return the samples with their splits and without masks, but with no label yet."""
    samples = with_folders(list(found), Finder(root, root), account)
    return _leave_out(samples, find_masks(samples, None).__contains__, "masks", account)


def described_by(root: Path) -> Path:
    """Return the label file of a Hugging Face or Roboflow folder, or else `root` itself.

    In those layouts a file of a fixed name labels images that have no class folders.
    """
    if not root.is_dir():
        return root
    places = [root, *sorted(root.iterdir()), *sorted(root.glob("data/*"))]
    places = [root, *(place for place in places[1:] if split_in(place.name)[0] == "train")]
    table = next(
        (place / name for place in places for name in _FIXED_NAMES if (place / name).is_file()),
        None,
    )
    if table is None:
        return root
    with table.open("rb") as file:
        is_theirs = table.name[0] == "_" or b"file_name" in file.read(4096)
    inner = [
        entry for entry in table.parent.iterdir() if entry.is_dir() and not is_hidden(entry.name)
    ]
    has_class_folders = sum(not split_in(folder.name)[0] for folder in inner) > 1
    return table if is_theirs and not has_class_folders else root


def _of_one_class(
    samples: list[Sample], root: Path, matcher: Matcher, refusal: NoLabels
) -> list[Sample]:
    """Return the samples, all labelled by a folder that holds them and is named for a class.

    They are refused if there is none, or if a folder within it is named for a class too.
    """
    shared = shared_start([sample.folders for sample in samples])
    names = [*reversed(shared), root.stem if root.is_file() else root.name]
    within = {name for sample in samples for name in sample.folders[len(shared) :]}
    if any(map(matcher.class_of, within)):
        raise refusal from None
    if label := next(filter(matcher.is_class, names), None):
        return [replace(sample, label=label) for sample in samples]
    cure = f"If all are of one class, say which, with {option(merge={names[0]: 'CLASS'})}"
    raise DataError(f"{refusal.advice.problem} {cure}") from None


def _repeating_the_classes(samples: list[Sample], depth: int) -> set[str]:
    """Return the folders among the classes that hold the other classes, as an edited copy does."""
    level = level_at(samples, depth)
    inside = {
        name: {inner for sample in own for inner in sample.folders[depth + 1 :]}
        for name, own in level.items()
    }
    return {
        name
        for name, names in inside.items()
        if len(names & set(level)) > 1 and name not in names and not name.isdigit()
    }


def _in_no_class(samples: list[Sample], depth: int) -> set[Path]:
    """Return the files that lie in no class folder.

    These include the files in a split's only folder, such as test/unknown, if training has no such
    class.
    """
    within: dict[str, set[str]] = defaultdict(set)
    for sample in samples:
        within[sample.split].update(sample.folders[depth : depth + 1])
    train = within.get("train", set())
    unlabelled = {
        split
        for split, names in within.items()
        if split and len(names) == 1 < len(train) and not names & train
    }
    return {
        sample.path
        for sample in samples
        if len(sample.folders) <= depth or sample.split in unlabelled
    }


def _leave_out(
    samples: list[Sample], unwanted: Callable[[Path], bool], kind: str, account: Account
) -> list[Sample]:
    """Return the samples that are not `unwanted`, and record the others as left out."""
    account.leave_out(kind, [sample.path for sample in samples if unwanted(sample.path)])
    return [sample for sample in samples if not unwanted(sample.path)]


def _no_classes(root: Path, count: int, account: Account, error: NoClasses) -> NoLabels:
    """Return the refusal for a source without two class folders."""
    text = f"{root} has {count} images but no two class folders"
    text += f" (left out: {'; '.join(account.left_out)})" if account.left_out else ""
    tables = label_files(root)[:_MOST_TABLES] if root.is_dir() else []
    cures = [*(Cure(note="its label file", source=table) for table in tables), *error.cures]
    if not error.cures and any(" masks," in line for line in account.left_out):
        cures.append(Cure({"class_level": 1}, "if the masks are a class"))
    otherwise = (
        "Put each class in a folder of its own, give a label file, or take the labels from the "
        f"paths with {option_name('from_path')}."
    )
    return NoLabels(Advice(f"{text}. {error}".strip(), cures, otherwise, is_choice=not tables))


class _LabelFileCheck:
    """Called with a depth, this tells whether a label file contradicts the folders there.

    A label file does so if it groups the folders' images in another way.
    """

    def __init__(self, root: Path, samples: Sequence[Sample]) -> None:
        self._root, self._samples = root, samples

    def __call__(self, depth: int) -> bool:
        folder_of = {
            sample.path: sample.folders[depth]
            for sample in self._samples
            if len(sample.folders) > depth
        }
        for path in label_files(self._root)[:4] if self._root.is_dir() else []:
            try:
                rows = read_manifest(path, TableOptions(), Account())
            except (DataError, ImportError, OSError):
                continue
            pairs = {(folder_of[row.path], row.label) for row in rows if row.path in folder_of}
            if len(pairs) >= 1.5 * max(len({folder for folder, _ in pairs}), 2):
                return True
        return False


def _without_nesting(samples: list[Sample]) -> list[Sample]:
    """Return the samples without the level of a folder that repeats what lies beside it.

    A zip that was unpacked within itself leaves such a folder.
    """
    for depth in range(_NESTED_WITHIN):
        by_place = {(*sample.folders, sample.path.name): sample for sample in samples}
        inner: dict[Folders, list[tuple[Sample, Sample | None]]] = defaultdict(list)
        for place, sample in by_place.items():
            if len(place) > depth + 1 and not split_in(place[depth])[0]:
                duplicate = by_place.get(place[:depth] + place[depth + 1 :])
                inner[place[: depth + 1]].append((sample, duplicate))
        if nested := {folder for folder, pairs in inner.items() if _is_nested_copy(pairs)}:
            samples = [
                replace(sample, folders=sample.folders[:depth] + sample.folders[depth + 1 :])
                if sample.folders[: depth + 1] in nested
                else sample
                for sample in samples
            ]
    return samples


def _is_nested_copy(pairs: list[tuple[Sample, Sample | None]]) -> bool:
    """Tell if a folder is a nested copy, given each of its files and its namesake one level up."""
    duplicates = [(inner, outer) for inner, outer in pairs if outer]
    # Class folders that were filled from loose files beside them are not a nested copy.
    if 2 * len(duplicates) < len(pairs) or not any(outer.folders for _, outer in duplicates):
        return False
    probed = (duplicates[index] for index in spread(len(duplicates), 3))
    return all(_content_hash(inner) == _content_hash(outer) for inner, outer in probed)


def _with_splits(samples: list[Sample], account: Account) -> list[Sample]:
    """Return the samples with the splits that their folders give, and without those folders."""
    paths = {sample.folders for sample in samples}
    taken = take_splits(paths)
    if taken:
        account.splits_from = "the folders"
    # A folder beside the splits is not a class, unless the splits hold a folder of that name too.
    known = {rest[:end] for _, rest in taken.values() for end in range(len(rest) + 1)}
    parents = {tuple(itertools.takewhile(_is_no_split, path)) for path in taken}
    parents = parents if any(split == "train" for split, _ in taken.values()) else set()
    odd = {
        path
        for path in paths - set(taken)
        for parent in parents
        if path[: len(parent)] == parent and path[: len(parent) + 1] not in known
    }
    names = (path[len(parent)] for path in odd for parent in parents if len(path) > len(parent))
    kind = f"files in {some(names)}, beside the splits"
    strays = {sample.path for sample in samples if sample.folders in odd}
    if 2 * len(strays) > len(samples):
        account.advice += _classes_among_strays(odd, taken, len(strays))
    samples = _leave_out(samples, strays.__contains__, kind, account)
    places = {path: taken.get(path, ("", path)) for path in paths}
    levels = {path: _undoubled(rest) for path, (_, rest) in places.items()}
    return [
        replace(sample, split=places[sample.folders][0], folders=levels[sample.folders])
        for sample in samples
    ]


def _classes_among_strays(
    strays: set[Folders], taken: dict[Folders, tuple[str, Folders]], count: int
) -> list[Advice]:
    """Return advice to take the stray folders as classes, if no training split lies beside them."""
    parent = shared_start(list(strays))
    names = sorted({path[len(parent)] for path in strays if len(path) > len(parent)})
    beside = (path[len(parent)] for path in taken if path[: len(parent)] == parent != path)
    if len(names) < 2 or any(split_in(name)[0] == "train" for name in beside):
        return []
    pattern = "^" + "".join(f"{re.escape(name)}/" for name in parent)
    pattern += f"({'|'.join(map(re.escape, names))})/" if len(names) <= _MOST_NAMED else "([^/]+)/"
    problem = (
        f"Most images ({count}) lie in {some(names)}, outside every split, and would be left out."
    )
    cures = [Cure({"from_path": {"label": pattern}})]
    return [Advice(problem, cures, lead="If those are the classes, give", is_grave=True)]


def _undoubled(path: Folders) -> Folders:
    """Return the folders without a repeated name: COVID/COVID is one level, but 1/1 may be two."""
    return tuple(
        name
        for index, name in enumerate(path)
        if name.isdigit() or path[index - 1 : index] != (name,)
    )


def _is_no_split(name: str) -> bool:
    return not split_in(name)[0]


def _copies(samples: Sequence[Sample], depth: int, root: Path) -> set[Path]:
    """Return the files that repeat the bytes, class and name of one elsewhere in the set."""
    namesakes = defaultdict(list)
    for sample in samples:
        namesakes[sample.folders[depth:], sample.path.name].append(sample)
    copies = set()
    for group in namesakes.values():
        # The same file in train and in test alone is a leak, which the audit reports.
        one_a_split = len({sample.split for sample in group} - {""}) == len(group)
        if len(group) == 1 or (one_a_split and len({sample.folders for sample in group}) == 1):
            continue
        first: dict[bytes, Sample] = {}
        for sample in sorted(group, key=lambda s: (not s.split, len(s.path.parts))):
            original = first.setdefault(_content_hash(sample), sample)
            if original is sample:
                continue
            if sample.split in ("", original.split):
                copies.add(sample.path)
            elif sample.folders != original.folders:
                problem = (
                    f"{root} holds the same images in several splittings, such as {original.path} "
                    f"and {sample.path}."
                )
                one = root.joinpath(*original.folders[:depth])
                cures = [Cure(source=one), Cure({"class_level": 1}, source=one)]
                raise Refusal(Advice(problem, cures, "Give the folder of one.", "For one, give"))
    return copies


def _content_hash(sample: Sample) -> bytes:
    """Return a hash of the file's bytes, or its path if it cannot be read."""
    try:
        return hashlib.sha256(sample.read()).digest()
    except Exception:  # reported when the set is decoded
        return bytes(sample.path)
