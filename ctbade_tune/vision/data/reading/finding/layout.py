"""Classes and splits from the folders that images are in."""

from __future__ import annotations

import hashlib
import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.folders import is_hidden, label_files
from ctbade_tune.vision.data.reading.finding.labels import merge_option
from ctbade_tune.vision.data.reading.finding.levels import NoClasses, class_depth, level_at
from ctbade_tune.vision.data.reading.finding.masks import find_masks
from ctbade_tune.vision.data.reading.finding.matching import Matcher
from ctbade_tune.vision.data.reading.finding.split_folders import Folders, shared_start, take_splits
from ctbade_tune.vision.data.reading.finding.tables.manifest import TableOptions, read_manifest
from ctbade_tune.vision.data.reading.names import split_in
from ctbade_tune.vision.data.reading.samples import Sample, some

_NESTED_WITHIN = 3  # levels
_FIXED_NAMES = ("metadata.jsonl", "metadata.csv", "_classes.csv")


def label_by_folder(
    found: Sequence[Sample],
    root: Path,
    class_level: int | None,
    account: Account,
    matcher: Matcher | None = None,
) -> list[Sample]:
    """With a model's `matcher`, the images may all be of one class."""
    start = len(root.parts)
    samples = [replace(sample, folders=sample.path.parts[start:-1]) for sample in found]
    masks = find_masks(samples, class_level)
    others = [sample for sample in samples if sample.path not in masks]
    if class_level and len(level_at(others, class_level - 1)) < 2 <= len(
        level_at(samples, class_level - 1)
    ):
        masks = set()  # the user has said that they are a class
    samples = _keep(samples, masks.__contains__, "masks", account)
    samples = _with_splits(_without_nesting(samples), account)
    try:
        if not samples:
            raise NoClasses
        depth = (
            class_level - 1 if class_level else class_depth(samples, root, _Tables(root, samples))
        )
        if len(names := level_at(samples, depth)) < 2:
            raise NoClasses(f"At class_level={class_level} it has {some(names) or 'no folder'}.")
    except NoClasses as error:
        refusal = f"{_no_classes(root, len(samples), account)} {error}".strip()
        if matcher and samples and not (root.is_dir() and label_files(root)):
            account.classes_from = "the folder's name"
            return _of_one_class(samples, root, matcher, refusal)
        raise DataError(refusal) from None
    if not class_level:
        echoes = _repeating_the_classes(samples, depth)
        kind = f"files in {some(echoes)}, which repeats the classes"
        repeated = {s.path for s in samples if echoes.intersection(s.folders[depth : depth + 1])}
        samples = _keep(samples, repeated.__contains__, kind, account)
    loose = _in_no_class(samples, depth)
    samples = _keep(samples, loose.__contains__, "files in no class folder", account)
    samples = _keep(samples, _copies(samples, depth, root).__contains__, "copies", account)
    levels = {
        s.path.parts[start:].index(s.folders[depth]) + 1
        for s in samples
        if s.folders[depth] in s.path.parts[start:]
    }
    account.classes_from = "the folders" + f" at level {min(levels, default=0)}" * (
        len(levels) == 1
    )
    if len(pooled := {"/".join(sample.folders[:depth]) for sample in samples}) > 1:
        account.classes_from = f"the folders within {some(pooled, 3)}"
    return [replace(s, label=unicodedata.normalize("NFC", s.folders[depth])) for s in samples]


def described_by(root: Path) -> Path:
    """In Hugging Face's and Roboflow's folders, a file of a fixed name labels a heap of images."""
    if not root.is_dir():
        return root
    places = [root, *sorted(root.iterdir()), *sorted(root.glob("data/*"))]
    places = [root, *(each for each in places[1:] if split_in(each.name)[0] == "train")]
    table = next((p / name for p in places for name in _FIXED_NAMES if (p / name).is_file()), None)
    if table is None:
        return root
    with table.open("rb") as file:
        is_theirs = table.name[0] == "_" or b"file_name" in file.read(4096)
    inner = [p for p in table.parent.iterdir() if p.is_dir() and not is_hidden(p.name)]
    has_class_folders = sum(not split_in(each.name)[0] for each in inner) > 1
    return table if is_theirs and not has_class_folders else root


def _of_one_class(
    samples: list[Sample], root: Path, matcher: Matcher, refusal: str
) -> list[Sample]:
    """By a folder that holds them all, unless one within it is named for a class too."""
    shared = shared_start([sample.folders for sample in samples])
    names = [*reversed(shared), root.stem if root.is_file() else root.name]
    if any(map(matcher.class_of, {name for s in samples for name in s.folders[len(shared) :]})):
        raise DataError(refusal) from None
    if label := next(filter(matcher.is_class, names), None):
        return [replace(sample, label=label) for sample in samples]
    cure = merge_option({names[0]: "CLASS"})
    raise DataError(f"{refusal}\nIf all are of one class, say which, with {cure}") from None


def _repeating_the_classes(samples: list[Sample], depth: int) -> set[str]:
    """Folders among the classes that have the other classes inside, as an edited copy does."""
    level = level_at(samples, depth)
    inside = {name: {n for s in own for n in s.folders[depth + 1 :]} for name, own in level.items()}
    return {
        name
        for name, names in inside.items()
        if len(names & set(level)) > 1 and name not in names and not name.isdigit()
    }


def _in_no_class(samples: list[Sample], depth: int) -> set[Path]:
    """Also those in a split's only folder, such as test/unknown, if training has no such class."""
    within: dict[str, set[str]] = defaultdict(set)
    for sample in samples:
        within[sample.split].update(sample.folders[depth : depth + 1])
    train = within.get("train", set())
    heaps = {
        s for s, names in within.items() if s and len(names) == 1 < len(train) and not names & train
    }
    return {s.path for s in samples if len(s.folders) <= depth or s.split in heaps}


def _keep(
    samples: list[Sample], unwanted: Callable[[Path], bool], kind: str, account: Account
) -> list[Sample]:
    account.leave_out(kind, [sample.path for sample in samples if unwanted(sample.path)])
    return [sample for sample in samples if not unwanted(sample.path)]


def _no_classes(root: Path, count: int, account: Account) -> str:
    text = f"{root} has {count} images but no two class folders"
    text += f" (left out: {'; '.join(account.left_out)})" if account.left_out else ""
    if any(" masks," in line for line in account.left_out):
        text += " (if those are a class, give its level as class_level=)"
    if not root.is_dir():
        return f"{text}; put each class in a folder, or unpack it and give its label file."
    if tables := label_files(root):
        return f"{text}; give its label file instead: {', '.join(map(str, tables[:4]))}."
    return f"{text}; put each class in a folder of its own, or give a label file."


class _Tables:
    """Whether a label file beside the folders groups their images in another way."""

    def __init__(self, root: Path, samples: Sequence[Sample]) -> None:
        self._root, self._samples = root, samples

    def __call__(self, depth: int) -> bool:
        folder_of = {s.path: s.folders[depth] for s in self._samples if len(s.folders) > depth}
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
    """Lift a folder that repeats what lies beside it, as a zip unpacked within itself does."""
    for depth in range(_NESTED_WITHIN):
        by_place = {(*sample.folders, sample.path.name): sample for sample in samples}
        inner: dict[Folders, list[tuple[Sample, Sample | None]]] = defaultdict(list)
        for place, sample in by_place.items():
            if len(place) > depth + 1 and not split_in(place[depth])[0]:
                duplicate = by_place.get(place[:depth] + place[depth + 1 :])
                inner[place[: depth + 1]].append((sample, duplicate))
        if nested := {folder for folder, pairs in inner.items() if _repeats(pairs)}:
            samples = [
                replace(s, folders=s.folders[:depth] + s.folders[depth + 1 :])
                if s.folders[: depth + 1] in nested
                else s
                for s in samples
            ]
    return samples


def _repeats(pairs: list[tuple[Sample, Sample | None]]) -> bool:
    duplicates = [(inner, outer) for inner, outer in pairs if outer]
    # Class folders that were filled from a heap of files beside them are no nested copy.
    if 2 * len(duplicates) < len(pairs) or not any(outer.folders for _, outer in duplicates):
        return False
    probed = (duplicates[at] for at in spread(len(duplicates), 3))
    return all(_content(inner) == _content(outer) for inner, outer in probed)


def _with_splits(samples: list[Sample], account: Account) -> list[Sample]:
    paths = {sample.folders for sample in samples}
    taken = take_splits(paths)
    if taken:
        account.splits_from = "the folders"
    # A folder that stands where the splits do is no class, unless the splits have it too.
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
    samples = _keep(samples, strays.__contains__, kind, account)
    places = {path: taken.get(path, ("", path)) for path in paths}
    levels = {path: _undoubled(rest) for path, (_, rest) in places.items()}
    return [replace(s, split=places[s.folders][0], folders=levels[s.folders]) for s in samples]


def _undoubled(path: Folders) -> Folders:
    """COVID/COVID is one level; 1/1 may be two."""
    return tuple(n for at, n in enumerate(path) if n.isdigit() or path[at - 1 : at] != (n,))


def _is_no_split(name: str) -> bool:
    return not split_in(name)[0]


def _copies(samples: Sequence[Sample], depth: int, root: Path) -> set[Path]:
    """Files with the bytes, the class and the name of one in another part of the set."""
    namesakes = defaultdict(list)
    for sample in samples:
        namesakes[sample.folders[depth:], sample.path.name].append(sample)
    copies = set()
    for group in namesakes.values():
        # The same file in train and in test alone is a leak, which the audit reports.
        one_a_split = len({s.split for s in group} - {""}) == len(group)
        if len(group) == 1 or (one_a_split and len({s.folders for s in group}) == 1):
            continue
        first: dict[bytes, Sample] = {}
        for sample in sorted(group, key=lambda s: (not s.split, len(s.path.parts))):
            original = first.setdefault(_content(sample), sample)
            if original is sample:
                continue
            if sample.split in ("", original.split):
                copies.add(sample.path)
            elif sample.folders != original.folders:
                raise DataError(
                    f"{root} holds the same images in several splittings, such as {original.path} "
                    f"and {sample.path}; give the folder of one, such as "
                    f"{root.joinpath(*original.folders[:depth])}"
                )
    return copies


def _content(sample: Sample) -> bytes:
    try:
        return hashlib.sha256(sample.read()).digest()
    except Exception:  # reported when the set is decoded
        return bytes(sample.path)
