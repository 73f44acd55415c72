"""This module knows the UCSD COVID-CT set's layout and official split, and downloads it."""

from __future__ import annotations

import http.client
import os
import shutil
import tempfile
import urllib.request
import zipfile
from pathlib import Path

from filelock import FileLock
from tqdm import tqdm

from ctbade_tune.errors import DataError
from ctbade_tune.files import cache_folder, replacing
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.finding.folders import images_in_archive, images_in_folder
from ctbade_tune.vision.data.reading.finding.tables.literal import read_literally
from ctbade_tune.vision.data.reading.finding.tables.table import read_lines
from ctbade_tune.vision.data.reading.samples import SPLITS, Sample, listing

NAME = "covid-ct"
_HOME = "https://raw.githubusercontent.com/UCSD-AI4H/COVID-CT/master"
_CLASSES = ("COVID", "NonCOVID")


def _split_list(label: str, split: str) -> str:
    return f"Data-split/{label}/{split}CT_{label}.txt"


def has_layout(root: Path) -> bool:
    """Return whether the folder has COVID-CT's split lists."""
    return (root / _split_list(_CLASSES[0], "train")).is_file()


def read_layout(root: Path, account: Account) -> list[Sample]:
    """Return the samples that the official split lists name.

    Patients come from a manifest.csv beside `Data-split`, if there is one. Its form is fixed, so it
    needs no search for columns or files.
    """
    manifest = root / "manifest.csv"
    patients = (
        {row.path: row.patient for row in read_literally(manifest)} if manifest.exists() else {}
    )
    account.classes_from = account.splits_from = "the official lists"
    account.patients_from = "manifest.csv"
    account.explained |= {
        manifest,
        *(root / _split_list(label, split) for label in _CLASSES for split in SPLITS),
    }
    present, samples = images_in_folder(root), []
    for label in _CLASSES:
        folder = f"CT_{label}"
        by_name = {
            sample.path.name: sample.path
            for sample in present
            if folder in sample.path.relative_to(root).parts
        }
        if not by_name:
            raise DataError(f"{root} has no images in a folder {folder}; unpack {folder}.zip there")
        for split in SPLITS:
            for name in read_lines(root / _split_list(label, split)):
                path = by_name.get(name, root / "Images-processed" / folder / name)
                samples.append(Sample(path, label, patients.get(path, ""), split))
    return samples


def download(progress: bool) -> Path:
    """Return the set's folder in the cache, after downloading it if it is not there.

    The folder appears only when it is complete.
    """
    root = cache_folder() / NAME
    if has_layout(root):
        return root
    root.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(root.with_suffix(".lock")):
        if not has_layout(root):
            fetched = root.with_suffix(".download")  # whole files stay here after a failure
            with tempfile.TemporaryDirectory(dir=root.parent) as scratch:
                for label in _CLASSES:
                    _assemble(label, fetched, Path(scratch, NAME), progress)
                shutil.rmtree(root, ignore_errors=True)
                Path(scratch, NAME).rename(root)
            shutil.rmtree(fetched)
    return root


def _assemble(label: str, fetched: Path, root: Path, progress: bool) -> None:
    """Fetch one class, and unpack its listed images by name, whatever the archive's layout."""
    wanted = set()
    (root / "Data-split" / label).mkdir(parents=True)
    for name in (_split_list(label, split) for split in SPLITS):
        shutil.copy(_fetch(name, fetched, False), root / name)
        wanted.update(read_lines(root / name))
    path = _fetch(f"Images-processed/CT_{label}.zip", fetched, progress)
    folder = root / "Images-processed" / f"CT_{label}"
    folder.mkdir(parents=True)
    try:
        with zipfile.ZipFile(path) as archive:
            for sample in images_in_archive(archive, path):
                if sample.path.name in wanted:
                    (folder / sample.path.name).write_bytes(sample.read())
        if absent := sorted(wanted - set(os.listdir(folder))):
            raise DataError(f"it lacks images that the split lists name:{listing(absent)}")
    except (zipfile.BadZipFile, DataError) as error:
        shutil.rmtree(fetched)
        raise DataError(f"the download of {path.name} is unusable; try again. {error}") from None


def _fetch(name: str, folder: Path, progress: bool) -> Path:
    """Return the path of one of the set's files in `folder`, after downloading it if need be."""
    path = folder / name
    if path.exists():
        return path
    url = f"{os.environ.get('CTBADE_COVID_CT_URL', _HOME).rstrip('/')}/{name}"
    try:
        with urllib.request.urlopen(url, timeout=30) as response, replacing(path) as partial:
            length = int(response.headers.get("Content-Length") or 0)
            bar = tqdm.wrapattr(response, "read", length, desc=path.name, disable=not progress)
            with bar as source, partial.open("wb") as file:
                shutil.copyfileobj(source, file)
            if partial.stat().st_size < length:
                raise OSError("the connection closed early")
    except (OSError, http.client.HTTPException) as error:
        raise DataError(
            f"cannot download {url}: {error}. If you are offline, get the set from "
            "https://github.com/UCSD-AI4H/COVID-CT, unpack its two archives and give that folder."
        ) from None
    return path
