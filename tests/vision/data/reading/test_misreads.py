"""Each miniature of `misreads` gets the reading that its docstring gives, as do others like it."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune.cli import main
from ctbade_tune.vision import ImageSet, audit_images, load_images, load_model
from tests.vision.classifiers import classifier
from tests.vision.data.reading import misreads
from tests.vision.data.reading.misreads import SIDE, _dicom, _head, _nifti, _png, _text
from tests.vision.images import counts, cures, patients, refusal, sides

HERE, MIDDLE = Path("set"), SIDE // 2


def read(case, **more):
    source, options = case(HERE)
    return load_images(source, **options | more)


def label_of(data):
    return {Path(p).stem: data.classes[at] for p, at in zip(data.paths, data.labels, strict=True)}


def centres(data):
    return set(data.images[:, MIDDLE, MIDDLE, 0].tolist())


def doubts(data):
    return "\n".join(data.account.doubts)


class TestWhichFile:
    def test_a_task_id_is_not_the_file(self):
        right = {str(n): "Normal" if n <= 15 else "Effusion" for n in range(1, 31)}
        assert label_of(read(misreads.task_id_taken_for_file)) == right

    @pytest.mark.parametrize("name", ["image", "scan"])
    def test_nor_where_the_names_cannot_be_found(self, name):
        for n in range(1, 9):
            _png(HERE / f"{n}.png")
        lines = [f"id,{name},label", *(f"{n},upload-{9 - n}x.png,{n % 2}" for n in range(1, 9))]
        message = refusal(_text(HERE / "export.csv", lines))
        assert f"the column {name!r}" in message and "line 2" in message

    def test_rows_from_0_are_not_matched_to_files_from_1(self):
        for n in range(1, 13):
            _png(HERE / f"{n}.png")
        table = _text(HERE / "t.csv", ["id,label", *(f"{n},{n % 2}" for n in range(12))])
        assert "may be file 1 or file 2" in refusal(table, skip_unreadable=True)

    @pytest.mark.parametrize("masks", ["ROI mask file path", "other"])
    def test_masks_are_not_the_images(self, masks):
        source, _ = misreads.mask_column_taken_for_images(HERE)
        source.write_text(source.read_text().replace("ROI mask file path", masks))
        data = load_images(source)
        assert len(data) == 20 and all("full" in path for path in data.paths)
        assert "25 images that no row names" in data.summary()

    def test_two_columns_of_images_are_both_shown(self):
        lines = ["before,after,label"]
        for n in range(6):
            _png(HERE / f"b{n}.png"), _png(HERE / f"a{n}.png")
            lines.append(f"b{n}.png,a{n}.png,{n % 2}")
        message = refusal(table := _text(HERE / "t.csv", lines))
        assert "line 2 is set/b0.png" in message and "line 2 is set/a0.png" in message
        for cure, start in zip(cures(message, "columns"), "ba", strict=True):
            assert {name[0] for name in label_of(load_images(table, columns=cure))} == {start}

    @pytest.mark.parametrize("columns", [None, {"path": "{PatientNumber:03}/brain/{SliceNumber}"}])
    def test_two_columns_name_a_slice(self, columns):
        data = read(misreads.patient_and_slice_columns, columns=columns)
        assert (counts(data), patients(data)) == ({"0": 18, "1": 6}, 6)
        bleeds = {"/".join(Path(p).parts[-3::2]) for p in np.array(data.paths)[data.labels == 1]}
        assert bleeds == {f"0{who}/{n}.png" for who in (51, 53, 55) for n in (3, 4)}

    @pytest.mark.parametrize(("name", "count"), [("holdout", 24), ("age", 24), ("key_slice", 8)])
    def test_a_number_beside_a_folder_picks_a_file_only_if_it_is_named_so(self, name, count):
        for scan, place in np.ndindex(8, 3):
            _png(HERE / f"scan{scan}" / f"{place:03}.png")
        lines = [f"scan,label,{name}", *(f"scan{n},{'ab'[n % 2]},{n // 4}" for n in range(8))]
        assert len(load_images(_text(HERE / "t.csv", lines))) == count

    def test_a_finding_in_the_id(self):
        assert counts(read(misreads.finding_in_the_id)) == {"0": 6, "1": 6}


class TestWhichLabel:
    def test_a_merge_of_a_number_takes_no_longer_one(self):
        assert counts(read(misreads.advised_merge_takes_other_findings)) == {"0": 10, "other": 20}

    @pytest.mark.parametrize("form", ["rows", "lists"])
    def test_the_advised_merge_takes_no_longer_finding(self, form):
        findings = [["Mass", "Nodule"], ["Massive"], ["Nodule"], ["Mass"]] * 3
        lines = ["image,finding"]
        for n, own in enumerate(findings):
            _png(HERE / f"{n}.png")
            lines += [f"{n}.png,{each}" for each in (own if form == "rows" else ["|".join(own)])]
        [merge] = cures(doubts(load_images(table := _text(HERE / "t.csv", lines))), "merge")
        assert counts(load_images(table, merge=merge)) == {"Mass": 6, "other": 6}

    def test_a_second_column_of_labels_is_named(self):
        lines = ["image,label,diagnosis"]
        for n in range(8):
            _png(HERE / f"{n}.png")
            lines.append(f"{n}.png,{n % 2},{'ab'[n // 6]}")
        [cure] = cures(doubts(load_images(table := _text(HERE / "t.csv", lines))), "columns")
        data = load_images(table, columns=cure)
        assert counts(data) == {"a": 6, "b": 2} and not doubts(data)

    def test_nested_json(self):
        data = read(misreads.nested_annotation_json)
        assert label_of(data) == {f"x{n}": ("Normal", "Effusion")[n % 2] for n in range(12)}

    def test_a_remark_is_not_the_header(self):
        source, _ = misreads.comment_taken_for_header(HERE)
        extent, opacity = cures(refusal(source), "columns")
        assert len(load_images(source, columns=extent).classes) == 3
        assert counts(load_images(source, columns=opacity)) == {"0": 6, "1": 6}

    def test_numbers_name_one_hot_columns(self):
        data = read(misreads.one_hot_with_numbers_as_names)
        assert label_of(data) == {f"x{n}": str(n % 3) for n in range(12)}


class TestWhichPatient:
    def test_studies_are_not_patients(self):
        data = read(misreads.study_folders_as_patients)
        assert patients(data) == 20 and not audit_images(data).shared_patients

    @pytest.mark.parametrize(
        ("column", "cell", "folder"),
        [
            ("study_id", "s{n}{v}", "patient{n}/s{n}{v}"),
            ("StudyInstanceUID", "1.2.{n}.{v}", "10{n}/1.2.{n}.{v}"),
            ("patient", "P{n}_visit{v}", "all"),
            ("note", "", "sub-{n}_ses-{v}"),
        ],
    )
    def test_nor_in_other_forms(self, column, cell, folder):
        lines = [f"path,label,{column}"]
        for n, v in np.ndindex(12, 2):
            _png(HERE / (path := f"{folder.format(n=n, v=v)}/{n}-{v}.png"))
            lines.append(f"{path},{n % 2},{cell.format(n=n, v=v)}")
        table = _text(HERE / "t.csv", lines)
        assert patients(load_images(table)) == 12
        if cell:  # what the user says comes first
            assert patients(load_images(table, columns={"patient": column})) == 24

    def test_predict_pools_no_site(self):
        folder, _ = misreads.predict_pools_a_site(HERE)
        assert sorted(classifier().predict_by_patient(folder)) == [
            f"patient{100 + n}" for n in range(12)
        ]


class TestWhichSplit:
    @pytest.mark.parametrize("whole", [False, True])
    def test_a_label_file_in_each_folder(self, whole):
        source, _ = misreads.label_file_in_each_split_folder(HERE)
        data = load_images(HERE if whole else source)
        assert sides(data) == {"train": 24, "val": 8, "test": 8}
        assert "left out: nothing" in data.summary()

    def test_hugging_faces_image_folder(self):
        for split in ("train", "validation", "test"):
            rows = [{"file_name": f"{n}.png", "label": "ab"[n % 2]} for n in range(4)]
            for row in rows:
                _png(HERE / split / row["file_name"])
            _text(HERE / split / "metadata.jsonl", map(json.dumps, rows))
        data = load_images(HERE)
        assert sides(data) == {"train": 4, "val": 4, "test": 4} and len(set(data.paths)) == 12
        assert label_of(data) == {str(n): "ab"[n % 2] for n in range(4)}


class TestOneTissueOneGrey:
    def test_padding_is_not_air(self):
        assert centres(read(misreads.padded_ct_png)) == {129}

    @pytest.mark.parametrize("padding", [-2048, -2000, -3024, -32768])
    @pytest.mark.parametrize("window", ["brain", None])
    def test_padded_png(self, padding, window):
        for n in range(12):
            hu = _head(n, None if n % 2 else padding).astype(int)
            _png(HERE / "ab"[n % 2] / f"{n}.png", (hu + 32768).astype(np.uint16))
        greys = centres(load_images(HERE, SIDE, window=window))
        assert greys == {129} if window else len(greys) == 1

    @pytest.mark.parametrize("window", ["soft", None])
    def test_nifti_crops(self, window):
        data = read(misreads.nifti_crops_without_air, window=window)
        assert centres(data) == {128} if window else len(centres(data)) == 1
        assert not doubts(data)

    @pytest.mark.parametrize("offset", [0, 1024, 32768])
    @pytest.mark.parametrize("sides", [(-850, -140), (-140, 0), (700, -140)])
    @pytest.mark.parametrize("window", ["soft", None])
    def test_crops_as_arrays(self, offset, sides, window):
        crops = np.random.default_rng(0).normal(40, 15, (12, SIDE, SIDE))
        crops[::2, :, :5] += sides[0]
        crops[1::2, :, :12] += sides[1]
        crops[:, MIDDLE, MIDDLE] = 40
        data = ImageSet.from_arrays(crops.round() + offset, np.arange(12) % 2, window=window)
        assert centres(data) == {128} if window else len(centres(data)) == 1

    @pytest.mark.parametrize("unit", ["HU", None])
    def test_bone(self, unit):
        radius = np.hypot(*np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j])
        for n in range(12):
            hu = np.where(radius < (0.45, 0.25)[n % 2], 900 + 15 * n, 40).astype(np.int16)
            _dicom(
                HERE / "ab"[n % 2] / f"{n}.dcm", hu, 16, **({"RescaleType": unit} if unit else {})
            )
        assert set(load_images(HERE, SIDE, window="brain").images[:, 0, 0, 0]) == {129}
        assert set(read(misreads.bone_without_air).images[:, 0, 0, 0]) == {129}

    def test_signed_values_marked_unsigned(self):
        data = read(misreads.signed_ct_marked_unsigned)
        assert centres(data) == {129} and not data.images[:, 0, 0].any()
        assert "signed 12-bit" in doubts(data) and "ct_offset=" in doubts(data)

    def test_a_header_that_names_its_unit_is_followed_aloud(self):
        for n in range(6):
            _dicom(HERE / "ab"[n % 2] / f"{n}.dcm", _head(n) + np.int16(1024), 16, RescaleType="HU")
        data = load_images(HERE, SIDE, window="brain")
        assert centres(data) == {255} and "The headers were followed" in doubts(data)
        [offset] = cures(doubts(data), "ct_offset")
        mended = load_images(HERE, SIDE, window="brain", ct_offset=offset, unit="image")
        assert centres(mended) == {129} and not doubts(mended)

    def test_volumes_on_two_scales_are_named(self):
        for n in range(6):
            bone = np.random.default_rng(n).integers(300, 900, (SIDE, SIDE), np.int16)
            bone[MIDDLE, MIDDLE] = 40
            _nifti(HERE / "ab"[n % 2] / f"{n}.nii.gz", bone if n % 2 else _head(n))
        [offset] = cures(doubts(load_images(HERE, SIDE)), "ct_offset")
        assert len(centres(load_images(HERE, SIDE, ct_offset=offset))) == 1

    def test_a_set_without_air_says_what_it_assumed(self):
        for n in range(6):
            crop = np.random.default_rng(n).integers(5000, 5090, (SIDE, SIDE), np.uint16)
            crop[MIDDLE, MIDDLE] = 5040
            _png(HERE / "ab"[n % 2] / f"{n}.png", crop)
        assert "ct_offset=" in doubts(load_images(HERE, SIDE, window="brain"))
        assert centres(load_images(HERE, SIDE, window="brain", ct_offset=5000)) == {129}

    def test_a_model_reads_a_lone_crop_as_its_set_was_read(self):
        data = read(misreads.nifti_crops_without_air, window=None)
        vars(model := classifier()).update(size=SIDE, reading=data.reading)
        model.save("model")
        for at in (0, 11):
            assert (load_model("model").read([data.paths[at]]).images == data.images[at]).all()

    def test_a_head_under_the_lung_window(self):
        assert "window='brain'" in doubts(read(misreads.head_ct_under_lung_window))
        mended = load_images(HERE, SIDE, window="brain")
        assert centres(mended) == {129} and not doubts(mended)
        assert not doubts(load_images(HERE, window="lung"))


@pytest.mark.parametrize(("kind", "kept"), [("PROTON_DENSITY", 8), ("LOW_DOSE", 8), ("PROT", 4)])
def test_only_whole_words_make_a_screen_capture(kind, kept):
    for n, purpose in np.ndindex(4, 2):
        tags = {"ImageType": ["ORIGINAL", "PRIMARY", kind if purpose else "M"], "PatientID": str(n)}
        _dicom(HERE / "ab"[n % 2] / f"{n}{purpose}.dcm", _head(n), 16, **tags)
    assert len(load_images(HERE)) == kept


def test_files_named_one_by_one_are_read_as_their_folder(capsys):
    for n in range(6):
        tags = {"InstanceNumber": n, "ImageType": ["ORIGINAL", "LOCALIZER" if n == 5 else "AXIAL"]}
        _dicom(HERE / f"{n}.dcm", _head(n), 16, PatientID="q", **tags)
    model = classifier()
    vars(model).update(reading=type(model.reading)(slices=2))
    model.save("model")
    outputs = []
    for files in ([HERE], sorted(HERE.iterdir())):
        assert main(["predict", "model", *map(str, files)]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1] and len(list(csv.reader(io.StringIO(outputs[0])))) == 3
    assert len(model.predict_proba(sorted(HERE.iterdir()))) == 6  # a row for each, as promised


def test_a_model_predicts_the_volumes_of_an_npz_file(capsys):
    volumes = np.random.default_rng(0).integers(256, size=(4, 6, 21, 21), dtype=np.uint8)
    np.savez("set.npz", images=volumes, labels=[0, 1, 0, 1])
    (model := classifier()).save("model")
    expected = [model.predict_proba(each).mean(axis=0) for each in volumes]
    assert model.predict_proba(volumes) == pytest.approx(np.array(expected))
    assert model.predict_proba("set.npz") == pytest.approx(np.array(expected))
    assert main(["predict", "model", "set.npz"]) == 0
    assert capsys.readouterr().out.count("set.npz/") == 4


def test_the_audit_under_an_ascii_locale():
    for n in range(6):
        _png(HERE / ("épanchement", "normal")[n % 2] / f"é{n}.png")
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for source in (
        HERE,
        _text(HERE / "t.csv", ["path,label", "épanchement/é0.png,é", "normal/é1.png,b"]),
    ):
        command = [sys.executable, "-m", "ctbade_tune", "audit", source]
        ended = subprocess.run(command, env=env, capture_output=True, text=True)
        assert ended.returncode == 0 and "classes:" in ended.stdout, ended.stderr


def test_every_miniature_is_tested():
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    names = [n for n, each in vars(misreads).items() if n[0] != "_" and type(each) is type(read)]
    assert len(names) == 18 and all(f"misreads.{name}" in tests for name in names)
