"""Segmentation masks are recognised by their names or their pixels. They are never samples."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ctbade_tune.vision.data.greys import Reading, sorted_sample
from ctbade_tune.vision.data.reading.decoding.formats.opened import PLAIN, spread
from ctbade_tune.vision.data.reading.decoding.opening import open_file, open_sample
from ctbade_tune.vision.data.reading.names import letters_of, split_in, words
from ctbade_tune.vision.data.reading.samples import Sample

_MASK_WORDS = {
    "mask", "masks", "seg", "segs", "segmentation", "segmentations", "gt", "groundtruth", "truth",
    "label", "labels", "annotation", "annotations", "anno", "roi", "contour", "contours",
}  # fmt: skip
_IMAGE_FOLDERS = {"images", "image", "img", "imgs"}
_MOST_GROUPS = 64  # whose pixels are looked at
_MOST_LEVELS = 8


def mentions_masks(name: str) -> bool:
    return not _MASK_WORDS.isdisjoint(words(name))


def stem_of(name: str) -> str:
    """Return a file's name without its extension, counting `.nii.gz` as one."""
    return name.removesuffix(".gz").rpartition(".")[0] or name


def find_masks(samples: Sequence[Sample], class_level: int | None) -> set[Path]:
    """Return the paths of the samples that are masks.

    Folders at a `class_level` that the user gave are not judged by their pixels.
    """
    by_folder: dict[tuple[str, ...], list[Sample]] = defaultdict(list)
    for sample in samples:
        by_folder[sample.folders].append(sample)
    masks = _by_name(by_folder)
    groups = [
        group
        for group in _candidate_groups(by_folder, class_level)
        if not masks.issuperset(_paths(group))
    ]
    drawn = [group for group in groups if are_drawn(group)]
    if not drawn:
        return masks
    everything = {path for group in drawn for path in _paths(group)} | masks
    others = [sample for sample in samples if sample.path not in everything]
    if not others or are_drawn(others):  # a set of drawings
        return masks
    stems = {_pairing_key(sample) for sample in others}
    places = {sample.path.parent for sample in others}
    for group in drawn:
        paired = sum(_pairing_key(sample) in stems for sample in group) >= 0.8 * len(group)
        # A class of drawings meets no test below: it has one folder a split, and its own images.
        parents = {
            tuple(name for name in sample.folders[:-1] if not split_in(name)[0]) for sample in group
        }
        among = group[0].path.parent in places or len(group) >= 0.8 * len(others)
        named = any(map(mentions_masks, [*group[0].folders, group[0].path.name]))
        if named or len(parents) > 1 or (paired and among):
            masks.update(_paths(group))
    return masks


def _paths(group: Sequence[Sample]) -> list[Path]:
    return [sample.path for sample in group]


def _pairing_key(sample: Sample) -> tuple[str, ...]:
    """Return what a mask's name shares with its image's: the numbers, or else the words."""
    parts = [word for word in words(stem_of(sample.path.name)) if word not in _MASK_WORDS]
    return tuple(word for word in parts if word.isdigit()) or tuple(parts)


def _by_name(by_folder: dict[tuple[str, ...], list[Sample]]) -> set[Path]:
    """Return the files that are masks by their own name or their folder's.

    A `masks` folder counts if it lies beside `images` or among images; elsewhere it may be a class.
    """
    holders = set(by_folder) - {()}
    every = {folder[:end] for folder in by_folder for end in range(1, len(folder) + 1)}
    beside = {folder[:-1] for folder in every if folder[-1].lower() in _IMAGE_FOLDERS}
    named = {
        folder
        for folder in every
        if (folder[:-1] in beside and {"mask", "masks", "segmentations"} & set(words(folder[-1])))
        or (folder[:-1] in holders and re.fullmatch(r"mask|(.*[ _-])?masks", folder[-1].lower()))
    }
    masks = set()
    for folder, members in by_folder.items():
        if any(folder[:end] in named for end in range(1, len(folder) + 1)):
            masks.update(_paths(members))
        elif marked := [sample for sample in members if "_mask" in sample.path.name]:
            stems = {stem_of(sample.path.name) for sample in members}
            masks.update(
                sample.path for sample in marked if sample.path.name.partition("_mask")[0] in stems
            )
        if folder and folder[-1].lower() == "masks":
            masks.update(sample.path for sample in members if "mask" in words(sample.path.name)[1:])
    return masks


def _candidate_groups(
    by_folder: dict[tuple[str, ...], list[Sample]], class_level: int | None
) -> list[list[Sample]]:
    """Return the largest groups of files that might be masks.

    A group is the files below folders of one name, or those of one naming pattern in folders that
    have several.
    """
    groups: dict[object, list[Sample]] = defaultdict(list)
    for folder, members in by_folder.items():
        for name in set(folder):
            if class_level is None or folder[class_level - 1 :][:1] != (name,):
                groups[name] += members
        kinds = defaultdict(list)
        for sample in members:
            kinds[letters_of(sample.path.name)].append(sample)
        if len(kinds) > 1:
            for kind, same in kinds.items():
                groups[kind, "files"] += same
    largest = sorted(groups.values(), key=len, reverse=True)[:_MOST_GROUPS]
    return [group for group in largest if len(group) > 1]


def are_drawn(group: Sequence[Sample]) -> bool:
    """Return whether a few of the files all have only a handful of grey levels, as masks do.

    Blank pictures may be masks of healthy cases, but are no evidence unless their folder is named
    for masks.
    """
    shapes = mentions_masks(group[0].path.parent.name)
    for index in sorted({0, len(group) - 1, *spread(len(group), 9)}):
        if (levels := _count_levels(group[index])) > _MOST_LEVELS:
            return False
        shapes = shapes or levels > 1
    return shapes


def _count_levels(sample: Sample) -> float:
    """Return how many grey levels a file has, or infinity if it cannot be read."""
    try:
        opened = open_sample(sample, Reading(slices=5), open_file)[0]
    except Exception:  # reported when the set is decoded
        return np.inf
    values = sorted_sample([np.asarray(frame) for frame in opened.frames])
    span = values[-1] - values[0]
    dark, bright = (
        (values <= values[0] + span / 16).mean(),
        (values >= values[-1] - span / 16).mean(),
    )
    is_two_toned = span > 128 and min(dark, bright) > max(0.01, 2.5 * (1 - dark - bright))
    if is_two_toned and opened.scale == PLAIN:  # CT is air and tissue, and has no such blur
        return 2  # resizing and compression blur the edges
    return len(np.unique(values))
