"""Every command on a card in datasets/ reads a miniature of the layout that the card describes."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook

from ctbade_tune.cli import main
from tests.helpers import ROOT
from tests.vision.data.reading.layouts import grey, mask, radiography_database, write

FOLDER = ROOT / "datasets"
CARDS = sorted(path.stem for path in FOLDER.glob("*.md") if path.stem != "README")
MINIATURES = {}


def commands_on(card):
    blocks = re.findall(r"```sh\n(.*?)```", (FOLDER / f"{card}.md").read_text(), re.DOTALL)
    return [shlex.split(line) for line in "".join(blocks).replace("\\\n", " ").splitlines()]


def miniature(*readings):
    """Register a card's builder, with the (classes, patients, splits) of each of its commands.

    The builder gets a folder for each command, since a label file searches all that lies below it.
    """

    def register(build):
        MINIATURES[build.__name__.replace("_", "-")] = build, list(readings)
        return build

    return register


def split_of(number):
    """Return the split of one of twelve people: six train, two validate and four test."""
    return "train" if number < 6 else "val" if number < 8 else "test"


def write_manifest(folder, header, rows):
    """Write a picture and a line for each row, as our own copies have them."""
    lines = [f"path,{header}"]
    for number, row in enumerate(rows):
        write(folder / f"images/{number:04}.jpg", grey(number))
        lines.append(f"images/{number:04}.jpg,{row}")
    write(folder / "manifest.csv", lines)


def write_npz(path, picture, every):
    """Write twelve pictures in three splits, of which one in `every` has class 1."""
    arrays = {}
    for split in ("train", "val", "test"):
        numbers = [number for number in range(12) if split_of(number) == split]
        arrays[f"{split}_images"] = np.stack([picture(number) for number in numbers])
        arrays[f"{split}_labels"] = np.array([[n % every == 0] for n in numbers], np.uint8)
    path.parent.mkdir()
    np.savez(path, **arrays)


GIVEN = {"train": 6, "val": 2, "test": 4}


@miniature(({"COVID": 12, "NonCOVID": 12}, 0, {"train": 12, "val": 4, "test": 8}))
def covid_ct(root):
    for label, suffix in (("COVID", "png"), ("NonCOVID", "jpg")):
        names = [f"{number}%0.{suffix}" for number in range(12)]
        for name in names:
            write(root / f"COVID-CT/Images-processed/CT_{label}" / name, grey(name))
        for split in GIVEN:
            listed = [name for number, name in enumerate(names) if split_of(number) == split]
            write(root / f"COVID-CT/Data-split/{label}/{split}CT_{label}.txt", listed)


@miniature((dict.fromkeys(["COVID", "Lung_Opacity", "Normal", "Viral Pneumonia"], 10), 0, {}))
def covid_xray(root):
    radiography_database(root)


@miniature(({"COVID": 18, "other": 6}, 12, {}), ({"COVID": 16, "other": 8}, 12, {}))
def ieee8023(root, copy):
    findings = ["COVID-19", '"COVID-19, ARDS"', "Pneumonia/Viral/COVID-19", "SARS"]
    lines = ["patientid,finding,view,location,filename, url", "99,SARS,PA,Italy,missing.jpg,"]
    for person in range(12):
        for view in ("PA", "AP Supine", "L", "Axial"):
            write(root / "images" / f"{person}-{view}.jpg", grey(person, view))
            lines.append(f"{person},{findings[person % 4]},{view},Italy,{person}-{view}.jpg,")
    write(root / "metadata.csv", lines)
    rows = [f"{'COVID' if n // 2 % 3 else 'other'},{n // 2},Italy,,M,PA" for n in range(24)]
    write_manifest(copy / "covid-sites", "label,patient_id,site,age,sex,view", rows)


@miniature(({"malignant": 8, "other": 4}, 0, GIVEN), ({"normal": 8, "pneumonia": 4}, 0, GIVEN))
def medmnist(breast, pneumonia):
    for path in (breast / "breastmnist.npz", pneumonia / "pneumoniamnist.npz"):
        write_npz(path, lambda number: grey(number)[4:60:2, 4:60:2], every=3)


@miniature(({"aneurysm": 4, "vessel": 8}, 12, GIVEN))
def vesselmnist3d(root):
    def volume(number):
        return np.stack([mask((number, depth))[4:60:2, 4:60:2] for depth in range(28)])

    write_npz(root / "vesselmnist3d.npz", volume, every=3)


KNEES = {"0": 6, "1": 6, "2": 4, "3": 4, "4": 4}, 12, {"train": 12, "val": 4, "test": 8}


@miniature(KNEES, KNEES)
def knee_xray(root, copy):
    rows = []
    for person in range(12):
        split, grade = split_of(person), person % 5
        for side in "LR":
            path = root / f"kneeKL224/{split}/{grade}/{9000000 + person}{side}.png"
            write(path, grey(person, side))
            rows.append(f"{grade},{person:04},{split}")
    write_manifest(copy / "knee-xray", "label,patient_id,split", rows)


@miniature(({"nodule": 4, "other": 8}, 0, GIVEN))
def lung_nodules(root):
    write_npz(root / "lung-nodules.npz", lambda number: grey(number)[:50, :50], every=3)


@miniature(*[({"haemorrhage": 5, "normal": 7}, 0, {})] * 2)
def head_ct(root, copy):
    for number in range(12):
        label = "haemorrhage" if number < 5 else "normal"
        for folder in (root / "head_ct/head_ct", copy / "head-ct" / label):
            write(folder / f"{number:03}.png", grey(number))
    write(root / "labels.csv", ["id, hemorrhage", *(f"{n},{int(n < 5)}" for n in range(12))])


@miniature(
    ({"Edema": 8, "Effusion": 10, "Mass": 12}, 12, {"train": 16, "test": 8}),
    ({"Effusion": 5, "other": 7}, 12, {"train": 8, "test": 4}),
)
def chest_findings(root, copy):
    findings = ["No Finding", "Effusion", "Mass", "Edema|Effusion|Mass", "Edema|Mass"]
    lines, rows = ["Image Index,Finding Labels,Follow-up #,Patient ID,View Position,"], []
    lists = {"train": [], "test": []}
    for person in range(12):
        finding, split = findings[person % 5], "train" if person < 8 else "test"
        for visit in range(2):
            name = f"{person:08}_{visit:03}.png"
            write(root / f"images_{person // 6 + 1:03}/images" / name, grey(person, visit))
            lines.append(f"{name},{finding},{visit},{person},PA,")
            lists[split].append(name)
        rows.append(f"{finding},{person},{split},50,F,PA")
    write(root / "Data_Entry_2017.csv", lines)
    write(root / "train_val_list.txt", lists["train"])
    write(root / "test_list.txt", lists["test"])
    write_manifest(copy / "chest-findings", "findings,patient_id,split,age,sex,view", rows)


@miniature(
    (dict.fromkeys("DGCAHMO", 0) | {"D": 12, "C": 8}, 12, {}),
    ({"diabetes": 12, "cataract": 8}, 12, {"train": 16, "test": 8}),
)
def fundus(root, copy):
    book, rows = Workbook(), []
    book.active.append(["ID", "Patient Age", "Left-Fundus", "Right-Fundus", *"NDGCAHMO"])
    for person in range(12):
        names = [f"{person}_{side}.jpg" for side in ("left", "right")]
        diabetes, cataract = person % 2, int(person % 3 == 0)
        flags = [int(not (diabetes or cataract)), diabetes, 0, cataract, 0, 0, 0, 0]
        book.active.append([person, 50 + person, *names, *flags])
        for name in names:
            write(root / "ODIR-5K_Training_Dataset" / name, grey(name))
            rows.append(f"{person},{'train' if person < 8 else 'test'},{diabetes},{cataract}")
    book.save(root / "ODIR-5K_Training_Annotations(Updated)_V2.xlsx")
    write_manifest(copy / "fundus", "patient_id,split,diabetes,cataract", rows)


MEASURED = {"100 to 123, with the median 111.5": 0}


@miniature((MEASURED, 12, {}), (MEASURED, 12, {"train": 16, "test": 8}))
def fetal_head(root, copy):
    lines, rows = ["filename,pixel size(mm),head circumference (mm)"], []
    for number in range(24):
        name = f"{number // 2:03}_{'2' * (number % 2)}HC"
        write(root / f"training_set/{name}.png", grey(number))
        write(root / f"training_set/{name}_Annotation.png", mask(number))
        lines.append(f"{name}.png,0.{number + 10},{100 + number}")
        rows.append(f"{100 + number},0.1,{number // 2},{'train' if number < 16 else 'test'}")
    write(root / "training_set_pixel_size_and_HC.csv", lines)
    write_manifest(copy / "fetal-head", "circumference_mm,pixel_mm,patient_id,split", rows)


def understood(output):
    """Return the classes, the number of patients and the given splits of a printed summary."""
    output = re.sub(r"^  values: (.*), from .*", r"  classes: \1 (0)", output, flags=re.MULTILINE)
    output = re.sub(r"^  (findings|grades):", "  classes:", output, flags=re.MULTILINE)
    lines = dict(re.findall(r"^  (classes|patients|splits): (.*)", output, re.MULTILINE))
    classes, splits = (
        {name: int(count) for name, count in re.findall(r"(\w[\w ,.]*) \((\d+)\)", lines[key])}
        for key in ("classes", "splits")
    )
    patients = 0 if lines["patients"] == "none found" else int(lines["patients"].split(",")[0])
    return classes, patients, splits


@pytest.mark.parametrize("card", CARDS)
def test_a_cards_commands_read_its_miniature(card, tmp_path, monkeypatch, capsys):
    assert card in MINIATURES, f"add a miniature of datasets/{card}.md to {Path(__file__).name}"
    build, expected = MINIATURES[card]
    folders = [tmp_path / f"command{number}" for number in range(len(expected))]
    build(*folders)
    readings = []
    for folder, words in zip(folders, commands_on(card), strict=True):
        program, command, source, *options = words
        monkeypatch.chdir(folder)
        # A source that is not on disk could be a download.
        assert program == "ctbade-tune" and Path(source).exists()
        assert main([command, source, *options]) == 0, capsys.readouterr().err
        readings.append(understood(capsys.readouterr().out))
    assert readings == expected


def test_the_index_and_the_docs_name_the_cards():
    assert sorted(re.findall(r"\]\((.*?)\.md\)", (FOLDER / "README.md").read_text())) == CARDS
    named = re.findall(r"`datasets/(.*?)\.md`", (ROOT / "docs" / "datasets.md").read_text())
    assert named and set(named) <= {*CARDS, "README"}
    assert set(MINIATURES) <= set(CARDS)
