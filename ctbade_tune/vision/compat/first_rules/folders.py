"""Version 1 takes classes from the first folders that differ, and splits and masks by name."""

from __future__ import annotations

import logging
import unicodedata
from dataclasses import replace
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.compat.first_rules.decoding import looks_like_image
from ctbade_tune.vision.data.reading.finding.folders import IMAGE_SUFFIXES
from ctbade_tune.vision.data.reading.finding.tables.literal import split_named
from ctbade_tune.vision.data.reading.samples import Sample

_MASK_FOLDERS = {"mask", "masks", "lung masks", "infection masks", "segmentations"}

_log = logging.getLogger("ctbade_tune")


def is_sample(sample: Sample) -> bool:
    """Tell if the file should be an image, by its suffix, its lack of one, or its first bytes."""
    suffix = sample.path.suffix.lower()
    return suffix in IMAGE_SUFFIXES or not suffix or looks_like_image(sample.read(132))


def label_by_folder(samples: list[Sample], root: Path) -> list[Sample]:
    """Return the samples, each labelled by the first level of folders at which they differ.

    A split's folder does not count as a level, and gives the sample's split instead.
    """
    samples = _without_masks(list(filter(is_sample, samples)), root)
    placed = [(sample, list(sample.path.relative_to(root).parts[:-1])) for sample in samples]
    has_splits = any(split_named(part) == "train" for _, parts in placed for part in parts)
    for index, (sample, parts) in enumerate(placed):
        if has_splits and (level := next((part for part in parts if split_named(part)), None)):
            parts.remove(level)
            placed[index] = replace(sample, split=split_named(level) or ""), parts
    depth = 0
    while len(names := {parts[depth] for _, parts in placed if len(parts) > depth}) == 1:
        depth += 1
    if not names:
        raise DataError(
            f"{root} has {len(samples)} images but no two class folders; put each class in a "
            "folder of its own, or give a CSV manifest"
        )
    if loose := [sample for sample, parts in placed if len(parts) <= depth]:
        _log.warning("%d files in no class folder are left out: %s, ...", len(loose), loose[0].path)
    return [
        replace(sample, label=unicodedata.normalize("NFC", parts[depth]))
        for sample, parts in placed
        if len(parts) > depth
    ]


def _without_masks(samples: list[Sample], root: Path) -> list[Sample]:
    """Return the samples that are not segmentation masks.

    A `masks` folder holds masks if it lies beside `images` or among images; elsewhere it is a
    class. A file such as `a_mask.png` is a mask if its image `a` lies beside it.
    """
    holders = {sample.path.parent for sample in samples} - {root}
    folders = {folder for holder in holders for folder in [holder, *holder.parents]}
    holders |= {folder.parent for folder in folders if folder.name.lower() in ("images", "image")}
    masks = {
        folder
        for folder in folders
        if folder.name.lower() in _MASK_FOLDERS and folder.parent in holders
    }
    masks -= {root, *root.parents}
    stems = {(sample.path.parent, sample.path.stem) for sample in samples}

    def is_mask(path: Path) -> bool:
        image, suffix, _ = path.stem.partition("_mask")
        beside_its_image = bool(suffix) and (path.parent, image) in stems
        return beside_its_image or bool(masks and masks.intersection(path.parents))

    return [sample for sample in samples if not is_mask(sample.path)]
