"""Splits that come from beside a label file: its namesakes, lists of names, or the paths."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.split_folders import take_splits
from ctbade_tune.vision.data.reading.finding.tables.locating import Finder
from ctbade_tune.vision.data.reading.finding.tables.table import read_lines
from ctbade_tune.vision.data.reading.names import beside_split, split_in, splits_of
from ctbade_tune.vision.data.reading.samples import Sample, some


def namesakes(path: Path) -> dict[Path, str]:
    """For a training split's label file, those of the other splits, each with its split.

    They are named like it but for the split, or have its name in the other splits' folders.
    """
    found: dict[Path, str] = {}
    if split_in(path.stem)[0] == "train":
        form = beside_split(path.stem)
        beside = [p for p in sorted(path.parent.iterdir()) if p.suffix == path.suffix]
        sides = splits_of([each.stem for each in beside if beside_split(each.stem) == form])
        found = {file: sides.get(file.stem, "train") for file in beside if file.is_file()}
    if set(found.values()) <= {"train"} and split_in(path.parent.name)[0] == "train":
        form, folders = beside_split(path.parent.name), sorted(path.parent.parent.iterdir())
        sides = splits_of([each.name for each in folders if beside_split(each.name) == form])
        for folder in (each for each in folders if each.name in sides and each.is_dir()):
            alike = (p for p in sorted(folder.iterdir()) if _form(p) == _form(path) and p.is_file())
            found |= dict.fromkeys(list(alike)[:1], sides[folder.name])
    return {file: side for file, side in found.items() if side != "train"}


def _form(path: Path) -> tuple[str, str]:
    return beside_split(path.stem) if split_in(path.stem)[0] else path.stem, path.suffix


def with_split_lists(samples: list[Sample], path: Path, account: Account) -> list[Sample]:
    """Text files beside the label file that list each split's images by name."""
    lists = {file.stem: file for file in sorted(path.parent.glob("*.txt")) if file != path}
    side_of: dict[str, set[str]] = {}
    names, used = {n for s in samples for n in (s.path.name, s.path.stem)}, []
    for stem, side in splits_of(lists).items():
        lines = {line.replace("\\", "/").rpartition("/")[2] for line in read_lines(lists[stem])}
        if listed := lines & names:
            used.append(lists[stem].name)
            for name in listed:
                side_of.setdefault(name, set()).add(side)
    if len({side for sides in side_of.values() for side in sides}) < 2:
        return samples
    if len({sample.path.name for sample in samples}) < len({sample.path for sample in samples}):
        return samples  # a name alone does not tell which image is meant
    account.splits_from = f"the lists {some(used)}"
    account.explained |= {path.with_name(name) for name in used}
    found = (side_of.get(s.path.name) or side_of.get(s.path.stem) or {""} for s in samples)
    # `trainval` lists the validation images too, so the narrower side wins.
    return [
        replace(sample, split=min(sides, key=("test", "val", "train", "").index))
        for sample, sides in zip(samples, found, strict=True)
    ]


def with_folders(samples: list[Sample], finder: Finder, account: Account) -> list[Sample]:
    """Splits that nothing else gives are taken from the paths."""
    folders = [finder.folders_of(sample.path) for sample in samples]
    taken = take_splits(set(folders))
    sides = {side for side, _ in taken.values()}
    in_paths = len(sides) > 1 and "train" in sides and not any(s.split for s in samples)
    if in_paths:
        account.splits_from = "the paths"
    places = (taken.get(each, ("", each)) for each in folders)
    return [
        replace(sample, folders=rest, split=side if in_paths else sample.split)
        for sample, (side, rest) in zip(samples, places, strict=True)
    ]
