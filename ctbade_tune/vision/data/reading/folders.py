"""Finding the images in a folder or a zip, and their classes from the folders they are in."""

from __future__ import annotations

import logging
import os
import unicodedata
import zipfile
from dataclasses import replace
from pathlib import Path

from ctbade_tune.vision.data.reading.decoding import HEAD_BYTES, looks_like_image
from ctbade_tune.vision.data.reading.samples import DataError, Sample, split_named

_MOST_MEMBERS = 1_000_000
_MOST_EXPANSION = 100  # times the archive's size, checked above _SMALL_ARCHIVE
_SMALL_ARCHIVE = 256 * 2**20

_IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".dcm", ".webp", ".gif"}
_SYSTEM_NAMES = {
    "__macosx", "__pycache__", "@eadir", "$recycle.bin", "system volume information", "lost+found",
    "thumbs.db", "desktop.ini", "icon\r", "dicomdir", "readme", "license",
}  # fmt: skip
_MASK_FOLDERS = {"mask", "masks", "lung masks", "infection masks", "segmentations"}

_log = logging.getLogger("ctbade_tune")


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _SYSTEM_NAMES


def _is_sample(sample: Sample) -> bool:
    """A file that should be an image counts, so that damage to it is reported."""
    if sample.path.suffix.lower() in _IMAGE_SUFFIXES or not sample.path.suffix:
        return True
    try:
        return looks_like_image(sample.read(HEAD_BYTES))
    except (OSError, RuntimeError, zipfile.BadZipFile):
        return False


def images_in_folder(root: Path) -> list[Sample]:
    found, visited = [], set()

    def refuse(error: OSError) -> None:
        raise DataError(f"cannot list {error.filename}: {error.strerror}")

    for folder, subfolders, names in os.walk(root, followlinks=True, onerror=refuse):
        repeated = (real := os.path.realpath(folder)) in visited  # a link may lead in a circle
        visited.add(real)
        subfolders[:] = [] if repeated else sorted(n for n in subfolders if not _hidden(n))
        found += [Sample(Path(folder, name)) for name in names if not (repeated or _hidden(name))]
    return sorted(filter(_is_sample, found), key=lambda sample: sample.path.parts)


def images_in_archive(archive: zipfile.ZipFile, path: Path) -> list[Sample]:
    """Members are read in place: nothing is unpacked, so no name in it can reach the disk."""
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if len(members) > _MOST_MEMBERS:
        raise DataError(f"{path} has {len(members)} members, above the limit of {_MOST_MEMBERS}")
    if unpacked > max(_SMALL_ARCHIVE, _MOST_EXPANSION * path.stat().st_size):
        raise DataError(
            f"{path} unpacks to {unpacked >> 20} MiB, above the limit of {_MOST_EXPANSION} times "
            "its size; if you trust it, unpack it and give the folder"
        )
    found = []
    for member in members:
        name = member.filename.replace("\\", "/")
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if not name.endswith("/") and not any(map(_hidden, parts)):
            found.append(Sample(path.joinpath(*parts), member=(archive, member)))
    return sorted(filter(_is_sample, found), key=lambda sample: sample.path.parts)


def label_by_folder(samples: list[Sample], root: Path) -> list[Sample]:
    """The class is the first folder at which the samples differ, a split's folder aside."""
    samples = _without_masks(samples, root)
    placed = [(s, list(s.path.relative_to(root).parts[:-1])) for s in samples]
    has_splits = any(split_named(part) == "train" for _, parts in placed for part in parts)
    for index, (sample, parts) in enumerate(placed):
        if has_splits and (level := next((p for p in parts if split_named(p)), None)):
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
    """A `masks` folder beside `images` or among images holds masks; elsewhere it is a class."""
    holders = {sample.path.parent for sample in samples} - {root}
    folders = {folder for holder in holders for folder in [holder, *holder.parents]}
    holders |= {folder.parent for folder in folders if folder.name.lower() in ("images", "image")}
    masks = {f for f in folders if f.name.lower() in _MASK_FOLDERS and f.parent in holders}
    masks -= {root, *root.parents}
    stems = {(sample.path.parent, sample.path.stem) for sample in samples}

    def is_mask(path: Path) -> bool:
        image, suffix, _ = path.stem.partition("_mask")
        beside_its_image = bool(suffix) and (path.parent, image) in stems
        return beside_its_image or bool(masks and masks.intersection(path.parents))

    return [sample for sample in samples if not is_mask(sample.path)]
