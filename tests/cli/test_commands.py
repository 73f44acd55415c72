"""The commands for images, on CT series."""

import csv
import io
import json
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune.cli import images, main
from ctbade_tune.vision import load_images, load_model
from tests.vision.data.reading.layouts import ct, pacs_export
from tests.vision.data.reading.test_scans import VOLUME, nifti

RELEASED = {
    "images d --out o": "--column --where --merge --image-root --encoding --skip-unreadable --out "
    "--trials --timeout --seed --positive --backbone --weights --transfer --size --epochs --folds "
    "--single --refit --workers --no-tracking",
    "audit d": "--column --where --merge --image-root --encoding --skip-unreadable --json",
    "predict m f": "--out --backbone",
}


def parsed(line):
    parser = ArgumentParser()
    images.add_commands(parser.add_subparsers())
    return vars(parser.parse_args(line.split()))


@pytest.mark.parametrize("line", RELEASED)
def test_every_released_abbreviation_works(line):
    flags = RELEASED[line].split()
    for flag in flags:
        value = "a=b" if flag in ("--column", "--where", "--merge") else "3"
        value *= flag[2:] not in ("skip-unreadable", "single", "refit", "no-tracking", "json")
        expected = parsed(f"{line} {flag} {value}")
        for short in (flag[:end] for end in range(3, len(flag))):
            if sum(other.startswith(short) for other in flags) == 1:
                assert parsed(f"{line} {short} {value}") == expected, short


def test_a_window_by_its_numbers():
    assert parsed("audit d --window -600,1500")["window"] == [-600, 1500]


def test_from_an_export_to_answers_by_patient(capsys):
    data = str(pacs_export(Path("export")))
    options = "--trials 1 --epochs 1 --size 16 --single --window soft --no-tracking --backbone none"
    assert main(["images", data, "--out", "run", *options.split()]) == 0
    output = capsys.readouterr()
    lines = output.err.splitlines()
    assert [line.split()[0] for line in lines[:8]] == [
        "Read", "unit:", "classes:", "patients:", "splits:", "example:", "scale:", "left",
    ]  # fmt: skip
    assert "the soft window" in lines[6] and "by volume" in output.out
    metrics, page = (
        json.loads(Path("run/metrics.json").read_text()),
        Path("run/report.html").read_text(),
    )
    assert 3 * metrics["test_by_patient"]["patients"] == metrics["test"]["images"]
    assert page.count("images of one class") == 2 and "12 scouts" in page

    model, trained_on = load_model("run"), load_images(data, 16, window="soft")
    assert sorted(map(bytes, model.preprocess(data).reshape(36, -1))) == sorted(
        map(bytes, trained_on.images)
    )
    assert main(["predict", "run", data, "--out", "answers.csv"]) == 0
    assert capsys.readouterr().err.startswith("Read 36 images")
    _, *by_file = csv.reader(io.StringIO(Path("answers.csv").read_text()))
    header, *rows = csv.reader(io.StringIO(Path("answers-by-patient.csv").read_text()))
    assert (len(by_file), len(rows), header[0], rows[0][0]) == (36, 12, "patient", "c0")
    mean = np.array([row[2:4] for row in by_file[:3]], float).mean(axis=0)
    assert np.array(rows[0][2:4], float) == pytest.approx(mean)
    assert model.predict_by_patient(data)["c0"] == pytest.approx(mean)
    assert main(["predict", "run", data, "--by-patient"]) == 0
    assert capsys.readouterr().out == Path("answers-by-patient.csv").read_text()

    slices = [ct(Path(f"series/{z}"), units, "p") for z, units in enumerate(VOLUME)]
    [whole, _] = model.predict_proba([nifti(Path("volume.nii.gz")), slices[0]])
    assert whole == pytest.approx(model.predict_proba(slices).mean(axis=0), abs=1e-6)

    for name in ("week1/a.nii.gz", "week1/b.nii.gz", "week2/a.nii.gz"):
        nifti(Path("new", name))
    assert len(model.predict_by_patient("new")) == 3
    assert model.predict_proba([]).shape == (0, 2)
