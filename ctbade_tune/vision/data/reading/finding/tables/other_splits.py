"""Splits may come from outside a label file: from its namesakes, lists of names, or the paths."""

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
    """Return the other splits' label files for a training split's, each with its split.

    They are named like it but for the split, or have its name in the other splits' folders.
    """
    found: dict[Path, str] = {}
    if split_in(path.stem)[0] == "train":
        form = beside_split(path.stem)
        beside = [file for file in sorted(path.parent.iterdir()) if file.suffix == path.suffix]
        splits = splits_of([file.stem for file in beside if beside_split(file.stem) == form])
        found = {file: splits.get(file.stem, "train") for file in beside if file.is_file()}
    if set(found.values()) <= {"train"} and split_in(path.parent.name)[0] == "train":
        form, folders = beside_split(path.parent.name), sorted(path.parent.parent.iterdir())
        splits = splits_of([folder.name for folder in folders if beside_split(folder.name) == form])
        for folder in (entry for entry in folders if entry.name in splits and entry.is_dir()):
            alike = (
                file
                for file in sorted(folder.iterdir())
                if _form(file) == _form(path) and file.is_file()
            )
            found |= dict.fromkeys(list(alike)[:1], splits[folder.name])
    return {file: split for file, split in found.items() if split != "train"}


def _form(path: Path) -> tuple[str, str]:
    """Return a file's stem without any split, and its suffix."""
    return beside_split(path.stem) if split_in(path.stem)[0] else path.stem, path.suffix


def with_split_lists(samples: list[Sample], path: Path, account: Account) -> list[Sample]:
    """Return the samples with splits from text files beside the label file, if those list them."""
    lists = {file.stem: file for file in sorted(path.parent.glob("*.txt")) if file != path}
    splits_by_name: dict[str, set[str]] = {}
    names, used = {name for sample in samples for name in (sample.path.name, sample.path.stem)}, []
    for stem, split in splits_of(lists).items():
        lines = {line.replace("\\", "/").rpartition("/")[2] for line in read_lines(lists[stem])}
        if listed := lines & names:
            used.append(lists[stem].name)
            for name in listed:
                splits_by_name.setdefault(name, set()).add(split)
    if len({split for splits in splits_by_name.values() for split in splits}) < 2:
        return samples
    if len({sample.path.name for sample in samples}) < len({sample.path for sample in samples}):
        return samples  # a name alone does not tell which image is meant
    account.splits_from = f"the lists {some(used)}"
    account.explained |= {path.with_name(name) for name in used}
    found = (
        splits_by_name.get(sample.path.name) or splits_by_name.get(sample.path.stem) or {""}
        for sample in samples
    )
    # `trainval` lists the validation images too, so the narrower split wins.
    return [
        replace(sample, split=min(splits, key=("test", "val", "train", "").index))
        for sample, splits in zip(samples, found, strict=True)
    ]


def with_folders(samples: list[Sample], finder: Finder, account: Account) -> list[Sample]:
    """Return the samples with their folders, and with splits from those if they have none."""
    folders = [finder.folders_of(sample.path) for sample in samples]
    taken = take_splits(set(folders))
    splits = {split for split, _ in taken.values()}
    in_paths = len(splits) > 1 and "train" in splits and not any(sample.split for sample in samples)
    if in_paths:
        account.splits_from = "the paths"
    places = (taken.get(path, ("", path)) for path in folders)
    return [
        replace(sample, folders=rest, split=split if in_paths else sample.split)
        for sample, (split, rest) in zip(samples, places, strict=True)
    ]
