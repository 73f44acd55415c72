"""This module reports the files below a source that no step has used or explained."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ctbade_tune.errors import DataError
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.decoding.formats import itk
from ctbade_tune.vision.data.reading.decoding.opening import HEAD_BYTES
from ctbade_tune.vision.data.reading.finding.folders import is_hidden
from ctbade_tune.vision.data.reading.finding.tables.locating import has_image_suffix
from ctbade_tune.vision.data.reading.samples import Sample

# A label file may lie in a home folder, so only so many files beside its images are looked at.
_MOST_BESIDE, _BESIDE_AN_IMAGE = 20_000, 20
_MOST_NEAR = 2000


def account_for_folder(
    root: Path, archive: zipfile.ZipFile | None, samples: Sequence[Sample], account: Account
) -> None:
    """Record the files of a folder or a zip that are neither samples nor already explained."""
    members = archive and (
        name.replace("\\", "/") for name in archive.namelist() if name[-1] not in "/\\"
    )
    files = (str(root / name.lstrip("/")) for name in members) if members else _walk(root)
    rest = _unexplained(files, samples, account)
    account.beside += _no_images(rest, root) + ([] if archive else _files_in(root.parent))
    _record_left_out(rest, root, "images in no list", account)


def account_for_table(
    root: Path, samples: Sequence[Sample], image_root: Path, account: Account
) -> None:
    """Record the files near a label file that no row names.

    Outside the folder that holds all its images, only other images are counted.
    """
    common = Path(
        os.path.commonpath({os.path.dirname(os.path.abspath(sample.path)) for sample in samples})
    )
    near = {file for folder in (root, image_root) for file in _files_in(folder)}
    root, most = (
        root if common.is_relative_to(root) else common,
        _MOST_BESIDE + _BESIDE_AN_IMAGE * len(samples),
    )
    files = list(islice(_walk(root), most))
    rest = _unexplained(iter(files), samples, account)
    account.beside += {*_no_images(rest, root), *near} - account.explained
    rest = [path for path in rest if has_image_suffix(path.name) or path.is_relative_to(common)]
    or_more = "or more " if len(files) == most else ""
    _record_left_out(rest, root, f"{or_more}images that no row names", account)


def _no_images(files: list[Path], root: Path) -> list[Path]:
    others = (path for path in files if not has_image_suffix(path.name))
    return [path for path in others if not any(map(is_hidden, path.parts[len(root.parts) :]))]


def _files_in(folder: Path) -> list[Path]:
    """Return the first files in a folder that are no images, and not those below it."""
    with suppress(OSError), os.scandir(folder) as entries:
        files = [Path(entry) for entry in islice(entries, _MOST_NEAR) if entry.is_file()]
        return _no_images(files, folder)
    return []


def _walk(root: Path) -> Iterator[str]:
    """Yield the path of every file below `root`. A hidden folder counts as one file."""
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            subfolders.clear()
            continue
        visited.add(real)
        hidden = [name for name in subfolders if is_hidden(name)]
        subfolders[:] = sorted(set(subfolders) - set(hidden))
        yield from (os.path.join(folder, name) for name in sorted([*names, *hidden]))


def _unexplained(files: Iterator[str], samples: Sequence[Sample], account: Account) -> list[Path]:
    """Return the files that are not samples, not a sample's voxels, and not yet explained."""
    known = {str(sample.path) for sample in samples} | set(map(str, account.explained))
    known |= {os.path.normpath(path) for path in known if ".." in path}
    for sample in samples:
        if sample.path.name.lower().endswith((".mhd", ".nhdr")):
            with suppress(DataError, OSError):  # reported when it is decoded
                known.add(str(sample.path.parent / str(itk.data_file(sample.read(8 * HEAD_BYTES)))))
    return [Path(path) for path in files if path not in known]


def _record_left_out(rest: list[Path], root: Path, unnamed: str, account: Account) -> None:
    """Record the files as left out. Only the images, described as `unnamed`, draw a warning."""
    hidden = {path for path in rest if any(map(is_hidden, path.parts[len(root.parts) :]))}
    images = {path for path in rest if has_image_suffix(path.name)} - hidden
    account.leave_out(unnamed, sorted(images))
    account.leave_out("files that are no images", sorted({*rest} - images - hidden), quietly=True)
    account.leave_out("hidden and system files", sorted(hidden), quietly=True)
