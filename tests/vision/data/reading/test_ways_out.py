"""Templates, the manifest, and the account of every file and row."""

import csv
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune.cli import main
from ctbade_tune.vision import load_images
from tests.vision.data.reading import misreads
from tests.vision.data.reading.layouts import LAYOUTS
from tests.vision.data.reading.misreads import _png, _text
from tests.vision.data.reading.test_containers import hub_set
from tests.vision.images import counts, cures, patients, refusal, write_classes

HERE = Path("set")


def by_subject_and_study():
    lines = ["subject,study id,age,label"]
    for who, study in np.ndindex(8, 2):
        _png(HERE / "files" / f"p{who + 20:04}x" / f"s{study + 7}y.png")
        lines.append(f"{who + 20},{study + 7},{60 + who},{'ab'[study]}")
    return _text(HERE / "t.csv", lines)


class TestTemplates:
    def test_a_refusal_offers_one_that_works(self):
        [columns] = cures(refusal(table := by_subject_and_study()), "columns")
        assert columns == {"path": "files/p{subject:04}x/s{study id}y.png"}
        data = load_images(table, columns=columns)
        assert patients(data) == 8 and data.labels.tolist() == [0, 1] * 8
        assert "the template" in data.summary()

    def test_for_any_role_and_from_the_command(self, capsys):
        columns = ["path=p{subject:04d}x/s{study id}y", "patient={subject}-{study id}"]
        flags = [each for column in columns for each in ("--column", column)]
        assert main(["audit", str(by_subject_and_study()), *flags]) == 0
        assert "patients: 16" in capsys.readouterr().out

    @pytest.mark.parametrize(
        ("template", "words"),
        [
            ("{subject.__class__}", "no column 'subject.__class__'"),
            ("{label:03}", "line 2: 'a' does not fit"),
            ("{age:099999999}", "does not fit"),
            ("{subject", "pair its braces"),
        ],
    )
    def test_a_wrong_one_is_refused(self, template, words):
        assert words in refusal(by_subject_and_study(), columns={"path": template})

    def test_rows_about_single_files_of_one_folder(self):
        lines = ["patient,part,label"]
        for who, part in np.ndindex(6, 2):
            _png(HERE / f"q{who}" / f"k{part + 3}x.png")
            lines.append(f"q{who},{part + 3},{part}")
        message = refusal(table := _text(HERE / "t.csv", lines))
        assert "line 3: like line 2" in message
        data = load_images(table, columns=cures(message, "columns")[0])
        assert [Path(path).name for path in data.paths[:2]] == ["k3x.png", "k4x.png"]


def facts(data):
    lists = data.classes, data.patients, data.splits, data.ties, data.labels.tolist()
    return *lists, data.images.tobytes(), data.digest


def given_back(source, capsys, *flags):
    assert main(["audit", str(source), "--manifest", "out/manifest.csv", *flags]) == 0
    command = shlex.split(capsys.readouterr().err.partition("give it back: ")[2].splitlines()[0])
    return command[2], command[3:]


def npz():
    images = np.random.default_rng(0).integers(256, size=(24, 8, 8), dtype=np.uint8)
    np.savez("set.npz", images=images, labels=np.arange(24) % 12)
    return "set.npz"


def odd_classes():
    return write_classes(HERE, {"=1+1": 4, "NA": 4, "-x": 4})


OTHERS = {
    "a zip": lambda: shutil.make_archive("set", "zip", write_classes(HERE, {"a": 4, "b": 4})),
    "an npz file": npz,
    "parquet": lambda: hub_set() or HERE,
    "odd names": odd_classes,
    "studies": lambda: misreads.study_folders_as_patients(HERE)[0],
}
SIMPLE = ("radiography_database", "kermany", "cc_ccii", "mosmed", "covidx_cxr", "pacs_export")


class TestManifest:
    @pytest.mark.parametrize("name", [*SIMPLE, *OTHERS])
    def test_given_back_it_is_the_same_set(self, name, capsys):
        source = OTHERS[name]() if name in OTHERS else LAYOUTS[name](HERE)
        manifest, _ = given_back(source, capsys)
        assert facts(load_images(manifest)) == facts(load_images(source))
        assert ",=" not in Path(manifest).read_text()

    def test_it_keeps_what_the_options_said_and_names_those_for_pixels(self, capsys):
        source = LAYOUTS["mosmed"](HERE)
        flags = ["--patient", "none", "--merge", "CT-1=ill", "--window", "40,400", "--slices", "2"]
        manifest, more = given_back(source, capsys, *flags)
        assert more == ["--window=40.0,400.0", "--slices=2"]
        pixels = {"window": (40, 400), "slices": 2}
        data = load_images(source, patient=False, merge={"CT-1": "ill"}, **pixels)
        assert facts(load_images(manifest, **pixels)) == facts(data)

    def test_an_edit_counts(self, capsys):
        manifest, _ = given_back(write_classes(HERE, {"a": 4, "b": 4}), capsys)
        header, *rows = csv.reader(Path(manifest).read_text().splitlines())
        assert header == ["path", "label", "patient", "split"]
        rows[0][1:] = "b", "p1", "test"
        _text(Path(manifest), map(",".join, [header, *rows[:-1]]))
        data = load_images(manifest)
        assert (counts(data), data.patients[0], data.splits[0]) == ({"a": 3, "b": 4}, "p1", "test")

    def test_it_overwrites_no_label_file(self, capsys):
        source, _ = misreads.study_folders_as_patients(HERE)
        before = source.read_text()
        assert main(["audit", str(source), "--manifest", str(source)]) == 1
        assert source.read_text() == before and "name a new one" in capsys.readouterr().err


class TestAccount:
    def test_every_file_of_a_folder(self):
        write_classes(HERE, {"a": 3, "b": 3})
        for name in ("notes.pdf", "a/old.psd", ".DS_Store"):
            (HERE / name).write_text("x")
        summary = load_images(HERE).summary()
        assert "2 files that are no images" in summary and "1 hidden and system files" in summary
        assert "from the folders at level 1" in summary and "example: a/0.png is 'a'" in summary

    def test_every_row_and_file_of_a_table(self):
        write_classes(HERE / "images", {"a": 4, "b": 4})
        rows = [f"{c}/{n}.png,{c},{'PL'[n // 2]},p{c}{n}" for c in "ab" for n in range(3)]
        table = _text(HERE / "t.csv", ["file,label,view,patient", *rows, rows[0]])
        summary = load_images(table, where={"view": "P"}).summary()
        for words in ("2 rows that where=", "1 rows that name an image again", "2 images that no"):
            assert words in summary
        assert "line 2, a/0.png is 'a', patient 'pa0', with the path from the column 'file'" in (
            summary.replace("images/", "")
        )

    def test_a_missing_file_is_named_with_its_line(self):
        write_classes(HERE, {"a": 2, "b": 2})
        lines = ["path,label", "a/0.png,a", "a/9.png,a", "b/0.png,b"]
        assert "line 3, " in refusal(_text(HERE / "t.csv", lines))
