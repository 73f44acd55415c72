"""This module reads samples from arrays, a Dataset, or an npz file."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ctbade_tune.errors import DataError
from ctbade_tune.typed import option
from ctbade_tune.vision.data.account import Account
from ctbade_tune.vision.data.reading.decoding.formats.opened import spread
from ctbade_tune.vision.data.reading.finding.tables.records import cell_text
from ctbade_tune.vision.data.reading.names import beside_split, split_in, splits_of, words
from ctbade_tune.vision.data.reading.samples import Sample, some
from ctbade_tune.vision.targets import CLASS, Findings
from ctbade_tune.vision.targets.findings import flags_text

LARGEST_ARRAY = 16 * 2**30

_CHANNELS = (1, 3, 4)
_KEYS = {
    "images": {"images", "image", "img", "imgs", "x", "data", "pixels", "pixel"},
    "labels": {"labels", "label", "y", "target", "targets", "class", "classes"},
    "patients": {"patients", "patient", "subjects", "subject", "groups"},
    "splits": {"splits", "split"},
}


def samples_of_arrays(
    images: Any,
    labels: Any,
    patients: Any = None,
    splits: Any = None,
    slices: int | None = None,
    target: str = CLASS,
    are_volumes: bool = False,
) -> list[Sample]:
    """Return a sample for each picture, or for each chosen slice of a volume.

    A volume with no patient counts as a patient of its own, so that its slices stay together.
    """
    arrays = pictures_of(images, are_volumes=are_volumes)
    columns = {"labels": _label_texts(labels, target)}
    for name, given in (("patients", patients), ("splits", splits)):
        columns[name] = [""] * len(arrays) if given is None else _texts(name, given)
    for name, column in columns.items():
        if len(column) != len(arrays):
            raise DataError(f"{len(arrays)} images have {len(column)} {name}; give one for each")
    sides = splits_of(set(columns["splits"])) | {"": ""}
    if unknown := set(columns["splits"]) - set(sides):
        raise DataError(f"splits holds {some(unknown)}; give 'train', 'val', 'test' or ''")
    samples = []
    for index, (array, label, patient, split) in enumerate(
        zip(arrays, *columns.values(), strict=True)
    ):
        sample = Sample(Path(str(index)), label, patient, sides[split], array=array)
        if array.ndim == 2 or array.shape[2] in _CHANNELS:
            samples.append(sample)
            continue
        sample = replace(sample, patient=patient or f"volume {index}")
        samples += [
            replace(
                sample,
                path=Path(f"{index}-{depth}"),
                array=array[depth],
                slice_of=(str(index), depth),
            )
            for depth in spread(len(array), slices)
        ]
    return samples


def pictures_of(images: Any, as_bytes: bool = True, are_volumes: bool = False) -> list[Any]:
    """Return each image as an array of (H, W), (H, W, C), or (D, H, W) for a volume.

    With `as_bytes`, they become uint8 if all values are whole numbers from 0 to 255, and some are
    above 1.
    """
    if isinstance(images, str | Mapping) or not hasattr(images, "__len__") or not len(images):
        raise DataError(f"images is {images!r:.60}; give an array or a list of pictures")
    given = list(map(_array, _array(images) if hasattr(images, "dtype") else images))
    depths = [len(own) if own.ndim == 3 and own.shape[2] not in _CHANNELS else 0 for own in given]
    # Among volumes, one of up to four slices is no picture with its channels first.
    are_volumes = are_volumes or max(depths) > 4
    arrays = [
        own if are_volumes and 0 < depth <= 4 and own.dtype.kind in "biuf" else _one_picture(own)
        for own, depth in zip(given, depths, strict=True)
    ]
    if all(array.dtype.kind == "b" for array in arrays):
        return [array.astype(np.uint8) * 255 for array in arrays]
    wide = [array for array in arrays if array.dtype != np.uint8]
    fits = as_bytes and all(
        array.min() >= 0 and array.max() <= 255 and (array == np.rint(array)).all()
        for array in wide
    )
    if fits and any(array.max() > 1 for array in wide):
        return [array.astype(np.uint8) for array in arrays]
    return arrays


def _array(value: Any) -> Any:
    """Return a Pillow picture, a tensor or any sequence as a NumPy array."""
    if isinstance(value, Image.Image) and value.mode not in ("L", "RGB", "RGBA"):
        value = value if value.mode.startswith(("I", "F")) else value.convert("RGBA")
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def _one_picture(value: Any) -> Any:
    """Return one image with its channels last, or one volume with its slices first."""
    array = _array(value)
    if array.ndim == 4 and 1 in (array.shape[0], array.shape[3]):  # a volume of one channel
        array = array[0] if array.shape[0] == 1 else array[..., 0]
    if array.ndim not in (2, 3) or array.dtype.kind not in "biuf" or not array.size:
        raise DataError(
            f"an image has shape {array.shape} and type {array.dtype}; give numbers as (N, H, W), "
            "(N, H, W, C) or (N, C, H, W), or give paths to load_images in a DataFrame"
        )
    if array.ndim == 3 and array.shape[2] not in _CHANNELS:
        if array.shape[0] in _CHANNELS:
            return array.transpose(1, 2, 0)
        if 2 in array.shape:
            raise DataError(f"an image has shape {array.shape}; give it 1, 3 or 4 channels")
        if array.shape[0] == array.shape[1] != array.shape[2]:  # slices last
            return array.transpose(2, 0, 1)
    return array


def _texts(name: str, values: Any) -> list[str]:
    """Return one text for each value, as a CSV file would hold it. `name` is for the refusal."""
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise DataError(f"{name} is {values!r:.60}; give one for each image")
    texts = []
    for value in values:
        item = value.item() if math.prod(getattr(value, "shape", [0])) == 1 else value
        text = cell_text(item.decode() if isinstance(item, bytes) else item)
        texts.append(text.removesuffix(".0") if isinstance(item, float) else text)
    return texts


def _label_texts(labels: Any, target: str) -> list[str]:
    """Return each label as text. A one-hot row gives its column's name or number."""
    if isinstance(labels, list | tuple):
        labels = [_array(label) if hasattr(label, "detach") else label for label in labels]
        is_names = (
            isinstance(own, set | list | tuple) and all(isinstance(name, str) for name in own)
            for own in labels
        )
        if target == Findings.name and all(is_names):
            return ["|".join(sorted(own)) + "|" for own in labels]
        if len({np.shape(own) for own in labels}) > 1:
            return _texts("labels", labels)
    table = _array(labels)
    if table.ndim != 2 or (table.shape[1] == 1 and not hasattr(labels, "columns")):
        return _texts("labels", table[:, 0] if table.ndim == 2 else labels)
    names = list(map(str, getattr(labels, "columns", range(table.shape[1]))))
    if target == Findings.name:
        return [flags_text(dict(zip(names, _texts("labels", row), strict=True))) for row in table]
    if table.shape[1] == 1:
        return _texts("labels", table[:, 0])
    if not (np.isin(table, (0, 1)).all() and (table.sum(axis=1) == 1).all()):
        raise DataError(
            f"labels has shape {table.shape} and is not one-hot; give one label for each image, "
            f"such as the column labels[:, 0], or for a column of flags for each finding give "
            f"{option(target=Findings.name)}"
        )
    return [names[index] for index in table.argmax(axis=1)]


def is_npz(archive: zipfile.ZipFile) -> bool:
    return bool(names := archive.namelist()) and all(name.endswith(".npy") for name in names)


def read_npz(
    path: Path,
    archive: zipfile.ZipFile,
    slices: int | None,
    account: Account,
    labelled: bool = True,
    target: str = CLASS,
) -> list[Sample]:
    """Return the samples of arrays named like `train_images` and `y_test`, or without a split."""
    if (size := sum(member.file_size for member in archive.infolist())) > LARGEST_ARRAY:
        raise DataError(
            f"{path} unpacks to {size >> 30} GiB, above the limit of {LARGEST_ARRAY >> 30} GiB; "
            "map its arrays with NumPy and give them to ImageSet.from_arrays"
        )
    with np.load(path, allow_pickle=False) as file:
        splits = splits_of(file.files)
        parts: dict[str, dict[str, str]] = {}
        for key in file.files:
            said = set(words(beside_split(key) if split_in(key)[0] else key) or ["images"])
            said = said - {"data"} or said
            for role in (role for role, names in _KEYS.items() if said - {"id", "ids"} <= names):
                parts.setdefault(splits.get(key, ""), {}).setdefault(role, key)
        needed = {"images", "labels"} if labelled else {"images"}
        whole = {split: keys for split, keys in parts.items() if needed <= set(keys)}
        if not (whole or labelled) and len(file.files) == 1:
            whole = {"": {"images": file.files[0]}}
        whole = (
            whole
            if labelled
            else {split: {"images": keys["images"]} for split, keys in whole.items()}
        )
        unused = set(file.files) - {key for keys in whole.values() for key in keys.values()}
        if unused and labelled:
            account.left_out.append(f"the arrays {some(unused)}")
        if not whole:
            raise DataError(
                f"{path} holds {some(file.files, 12)}; name its arrays images and labels, or "
                "train_images, train_labels and so on, or give them to ImageSet.from_arrays"
            )
        arrays: dict[str, list[Any]] = {role: [] for role in _KEYS}
        for split, keys in whole.items():
            try:
                given = {role: file[key] for role, key in keys.items()}
            except ValueError:
                raise DataError(
                    f"{path} is damaged or holds pickled objects, which could run code; save "
                    "arrays of numbers or text"
                ) from None
            count = len(given["images"])
            if len(given.get("labels", given["images"])) != count:
                raise DataError(
                    f"{path} has unequal numbers of {keys['images']} and {keys['labels']}"
                )
            for role, default in (
                ("images", ""),
                ("labels", ""),
                ("patients", ""),
                ("splits", split),
            ):
                arrays[role] += list(given.get(role, [default] * count))
    keywords: dict[str, Any] = {**arrays, "slices": slices, "target": target}
    return samples_of_arrays(**keywords)


def read_dataset(source: Any, slices: int | None, target: str) -> list[Sample]:
    """Return the samples of a Dataset, a DataLoader, or any iterable of pairs or dictionaries."""
    is_dataset = hasattr(source, "__getitem__") or hasattr(source, "__iter__")
    if not is_dataset or isinstance(source, Mapping | bytes) or hasattr(source, "dtype"):
        raise _not_a_source(source)
    if hasattr(source, "batch_size") and hasattr(source, "dataset"):  # a DataLoader
        source = source.dataset
    indexed = hasattr(source, "__len__") and not hasattr(source, "__iter__")
    items = (source[index] for index in range(len(source))) if indexed else source
    rows = [_item_of(item, source) for item in items]
    if not rows:
        raise DataError("the data set is empty; give one with images")
    images, labels, patients, splits = map(list, zip(*rows, strict=True))
    samples = samples_of_arrays(images, labels, patients, splits, slices, target)
    while not hasattr(source, "classes") and hasattr(source, "dataset"):  # a Subset
        source = source.dataset
    names = {str(number): str(name) for number, name in enumerate(getattr(source, "classes", []))}
    names = names if target == CLASS else {}  # The numbers of grades give their order.
    return [replace(sample, label=names.get(sample.label, sample.label)) for sample in samples]


def _not_a_source(source: object) -> TypeError:
    return TypeError(
        f"cannot read images from a {type(source).__name__}; give a path, a DataFrame, or a "
        "Dataset of (image, label) pairs. For arrays, use ImageSet.from_arrays(images, labels)"
    )


def _item_of(item: Any, source: object) -> tuple[Any, Any, Any, Any]:
    """Return the image, label, patient and split of one item of a Dataset."""
    if isinstance(item, Mapping):
        found = {
            role: item[key]
            for role, names in _KEYS.items()
            for key in item
            if words(str(key))[0] in names
        }
        if {"images", "labels"} <= set(found):
            return found["images"], found["labels"], found.get("patients"), found.get("splits")
    elif isinstance(item, Sequence) and not isinstance(item, str) and len(item) in (2, 3):
        return item[0], item[1], None, None
    raise _not_a_source(source)
