"""A random set, written in a random layout with distractors. It reads right or is refused.

`python -m tests.vision.data.reading.random_sets 5000` runs so many.
"""

import csv
import json
import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np

from ctbade_tune.vision import load_images
from tests.vision.data.reading.misreads import _dicom, _nifti, _png

SIDE = 24
CLASSES = [("covid", "normal"), ("0", "1"), ("Effusion", "No Finding", "Mass"), ("a", "b")]
PATIENTS = ["patient{:03}", "Subject_{}", "sub-{:02}", "P{:04}", "{}"]
SPLIT_NAMES = [("train", "val", "test"), ("Training", "Validation", "Testing")]


class Image(NamedTuple):
    number: int
    label: str
    patient: str
    visit: int
    split: str


def draw_set(rng):
    classes, form, first = rng.choice(CLASSES), rng.choice(PATIENTS), rng.choice([1, 101, 5001])
    first = 5001 if form == "{}" else first  # folders 1, 2, 3 cannot be told from classes
    has_splits, visits = rng.random() < 0.5, rng.choice([1, 1, 2, 3])
    images = []
    for who in range(len(classes) * rng.randint(6, 8)):
        turn = who // len(classes)
        split = {0: "test", 1: "val"}.get(turn, "train") if has_splits else ""
        for visit in range(1, rng.randint(1, visits) + 1):
            for _ in range(rng.randint(1, 2)):
                label = classes[who % len(classes)]
                images.append(Image(0, label, form.format(first + who), visit, split))
    rng.shuffle(images)
    return [each._replace(number=number) for number, each in enumerate(images, 1)]


class Writer:
    """Each picture holds 40 HU, or grey 128, at its centre."""

    def __init__(self, rng):
        self.rng, self.kind = rng, rng.choice(["png"] * 5 + ["deep", "nifti", "dicom"])
        self.suffix = {"nifti": ".nii.gz", "dicom": ".dcm"}.get(self.kind, ".png")
        self.offset = rng.choice([1024, 32768] if self.kind == "deep" else [0, 0, 1024])
        self.padded, self.cropped = rng.choice([0, 0.3, 1]), rng.choice([0, 0, 0.5, 1])
        self.tagged, self.signed = rng.random() < 0.5, rng.random() < 0.5

    def write(self, path, image):
        noise = np.random.default_rng(image.number)
        if self.kind == "png":
            values = noise.integers(256, size=(SIDE, SIDE), dtype=np.uint8)
            values[SIDE // 2, SIDE // 2] = 128
            return _png(path, values)
        radius = np.hypot(*np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j])
        is_crop = self.rng.random() < self.cropped
        around = self.rng.choice([-100, 40, 700, -850]) if is_crop else -1000
        hu = np.where(radius < 0.75, 40, around) + noise.normal(0, 10, radius.shape)
        hu[SIDE // 2, SIDE // 2] = 40
        if not is_crop and self.rng.random() < self.padded:
            hu[radius > 1.2] = self.rng.choice([-2000, -2048, -3024])
        if self.kind == "deep":
            return _png(path, (hu + self.offset).clip(0).astype(np.uint16))
        if self.kind == "nifti":
            return _nifti(path, (hu + self.offset).astype(np.int16))
        values = hu + self.offset
        values = (
            values.astype(np.int16)
            if self.signed or not self.offset
            else values.clip(0).astype("u2")
        )
        tags = {"PatientID": image.patient} if self.tagged else {}
        return _dicom(path, values, 16, RescaleIntercept=-self.offset, **tags)

    def mask(self, path, image):
        values = np.zeros((SIDE, SIDE), np.uint8)
        values[image.number % 12 :][:6, 3 : 8 + image.number % 9] = 255
        _png(path, values)


def in_folders(rng, images, root, writer):
    """Gives the source, each image's path, and whether the layout shows the patients."""
    names = dict(zip(("train", "val", "test"), rng.choice(SPLIT_NAMES), strict=True))
    whose, wrapper = rng.choice(["folder", "visits", "suffix", None]), rng.choice(["", "data"])
    has_masks, visit = not whose and rng.random() < 0.4, rng.choice(["study{}", "visit_{}"])
    paths = {}
    for each in images:
        own = {
            "folder": each.patient,
            "visits": f"{each.patient}/{visit.format(each.visit)}",
            "suffix": f"{each.patient}_{visit.format(each.visit)}",
        }.get(whose, "images" * has_masks)
        folder = root / wrapper / names.get(each.split, "") / each.label / own
        writer.write(path := folder / f"{each.number}{writer.suffix}", each)
        paths[each] = path
        if has_masks:
            writer.mask(folder.with_name("masks") / f"{each.number}.png", each)
    return root, paths, bool(whose)


def in_a_table(rng, images, root, writer):
    place = rng.choice(["flat", "flat", "patients", "visits", "slices"])
    cell = rng.choice(["path", "path", "name", "stem", "uploaded", "elsewhere"])
    files = rng.choice(["one", "column", "named", "folders"]) if images[0].split else "one"
    images = [e._replace(split="") for e in images] if files == "one" else images
    path_name = rng.choice(["path", "filename", "image", "Image Index", "scan"])
    label_name = rng.choice(["label", "Finding", "diagnosis"])
    patient_name = rng.choice(["patient_id", "Subject", None]) if place != "slices" else "Patient"
    counter, masks = rng.choice([None, "id", "index", ""]), rng.choice([None, None, "mask", "roi"])
    start, has_studies = rng.choice([0, 1]), rng.random() < 0.3
    tables, paths, seen = {}, {}, Counter()
    for each in sorted(images, key=lambda e: str(e.number)):
        base = root / each.split if files == "folders" else root
        seen[each.patient] += 1
        inner = {"flat": "", "visits": f"{each.patient}/study{each.visit}"}.get(place, each.patient)
        name = f"{seen[each.patient] if place == 'slices' else each.number}{writer.suffix}"
        writer.write(path := base / "images" / inner / name, each)
        paths[each] = path
        text = {
            "path": path.relative_to(base).as_posix(),
            "name": name,
            "stem": name.partition(".")[0],
            "uploaded": f"/data/upload/1/{rng.getrandbits(32):08x}-{name}",
            "elsewhere": f"C:\\scans\\images\\{inner}\\{name}",
        }["stem" if place == "slices" else cell]
        file = {"named": root / f"{each.split}.csv", "folders": base / "labels.csv"}
        rows = tables.setdefault(file.get(files, root / "labels.csv"), [])
        row = {} if counter is None else {counter: start + len(rows)}
        row |= {"Slice" if place == "slices" else path_name: text, label_name: each.label}
        row |= {patient_name: each.patient} if patient_name else {}
        row |= {"study_id": f"{each.patient}-s{each.visit}x"} if has_studies else {}
        row |= {"age": 20 + sum(each.patient.encode()) % 9} | (
            {"split": each.split} if files == "column" else {}
        )
        for lesion in range(1 + (each.number % 4 == 0) if masks else 1):
            if masks:
                writer.mask(base / (mask := f"seg/{each.number}_{lesion}.png"), each)
                row = {f"{masks}_path": mask, **{k: v for k, v in row.items() if "_path" not in k}}
            rows.append(row)
    as_json = files in ("one", "column") and counter != "" and rng.random() < 0.2
    delimiter = rng.choice(",,;\t")
    for file, rows in tables.items():
        with file.with_suffix(".json" if as_json else ".csv").open("w", newline="") as stream:
            if as_json:
                json.dump(rows, stream)
                continue
            table = csv.DictWriter(stream, list(rows[0]), delimiter=delimiter)
            table.writeheader()
            table.writerows(rows)
    source = next((file for file in tables if "train" in str(file.relative_to(root))), min(tables))
    shows = bool(patient_name) or place != "flat"
    return source.with_suffix(".json" if as_json else ".csv"), paths, shows


def outcome(seed, root):
    """ "right", "refused" or "warned". A wrong reading fails an assertion."""
    rng = Random(seed)
    writer, layout = Writer(rng), rng.choice([in_folders, in_a_table, in_a_table])
    source, paths, shows_patients = layout(rng, draw_set(rng), root.absolute(), writer)
    try:
        data = load_images(source, SIDE, window=None if writer.kind == "png" else "soft")
    except ValueError:
        return "refused"
    truth = {str(path): image for image, path in paths.items()}
    assert sorted(data.paths) == sorted(truth), "other files"
    images = [truth[path] for path in data.paths]
    assert [data.classes[at] for at in data.labels] == [e.label for e in images], "other labels"
    assert data.splits == [each.split for each in images], "other splits"
    if shows_patients or (writer.kind == "dicom" and writer.tagged):
        pairs = {(e.patient, found) for e, found in zip(images, data.patients, strict=True)}
        assert len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs}), "patients"
    if set(data.images[:, SIDE // 2, SIDE // 2, 0].tolist()) == {128}:
        return "right"
    assert "ct_offset" in " ".join(data.account.doubts), "other greys"
    return "warned"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as folder:
            try:
                tally[outcome(seed, Path(folder, "set"))] += 1
            except Exception as error:
                tally["wrong"] += 1
                print(f"seed {seed}: {error!r:.200}", flush=True)
    print(dict(tally))
