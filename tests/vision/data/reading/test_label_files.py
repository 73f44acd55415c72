"""Label files as they are published."""

import json
from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook

from ctbade_tune.vision import load_images
from tests.vision.data.reading.layouts import write
from tests.vision.data.reading.test_layouts import tree
from tests.vision.images import counts, cures, patients, refusal, sides

N = range(12)


def rows(header, form, numbers=N):
    """`form` may use n, its label y (0 or 1), the label's name c, and its patient p."""
    lines = [form.format(n=n, y=n % 2, z=1 - n % 2, c="ab"[n % 2], p=n % 6) for n in numbers]
    return [header] * bool(header) + lines


def read(lines, *patterns, name="labels.csv", **options):
    tree(*patterns or ["images/im{0..11}.png"])
    return load_images(write(Path("set", name), lines), 8, **options)


FORMS = {  # header, row, images
    "no header": ("", "im{n}.png,{c}", None),
    "remarks above": ("# Exported today", "im{n}.png,{c}", None),
    "label first": ("", "{c};im{n}.png", None),
    "spaces": ("", "im{n}.png   {y}", None),
    "spaces and a header": ("file label", "im{n}.png {c}", None),
    "spaces in names": ("", "my scan {n}.png {c}", "images/my scan {0..11}.png"),
    "other names": ("Scan,Outcome", "im{n}.png,{c}", None),
    "a title above": ("Cohort of 2020,\nScan,Outcome", "im{n},{c}", None),
    "numbers for ids": ("id,level", "{n},{y}", "data/{0..11}.png"),
    "a counter beside them": (",id,target", "{p},{n},{y}", "{0..11}.png"),
    "zeros lost": ("id,label", "{n},{c}", "{00000..00011}.png"),
    "another extension": ("path,label", "im{n}.dcm,{c}", None),
    "another case": ("path,label", "Images\\IM{n}.PNG,{c}", None),
    "another machine": ("path,label", "/kaggle/input/x/images/im{n}.png,{c}", None),
    "another folder": ("path,label", "C:\\scans\\im{n}.png,{c}", None),
    "dots in ids": ("SOPInstanceUID,Target", "1.2.840.{n},{y}", "dcm/1.2.840.{0..11}.png"),
    "one-hot": ("image,a,b,UNK", "im{n},{z}.0,{y}.0,0.0", None),
    "true and false": ("image_id,age,has_cancer", "im{n},5{n},{y}", None),
    "a mask column": ("scan,mask,label", "images/im{n}.png,m/im{n}.png,{c}",
        "{images,m}/im{0..11}.png"),
    "masks of the same name": ("id,label", "im{n},{c}", "{pics,lung_mask}/im{0..11}.png"),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_each_image_gets_its_own_label(form):
    header, row, images = FORMS[form]
    options = {}
    if form == "true and false":
        tree("images/im{0..11}.png")
        [options["columns"]] = cures(
            refusal(write(Path("set/labels.csv"), rows(header, row))), "columns"
        )
    data = read(rows(header, row), *[images] * bool(images), **options)
    numbers = [int("".join(filter(str.isdigit, Path(p).stem.split(".")[-1]))) for p in data.paths]
    assert numbers == list(N) and data.labels.tolist() == [n % 2 for n in N]
    assert not any(Path(path).parent.name in ("m", "lung_mask") for path in data.paths)


def test_workbooks_and_json():
    tree("images/im{0..11}.png")
    book = Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in [["Cohort"], [], ["Image ID", "Patient No.", "Class"]]:
        sheet.append(row)
    for n in N:
        sheet.append([f"im{n}", float(n % 6), n % 2])
    book.save("set/labels.xlsx")
    data = load_images("set/labels.xlsx")
    assert (counts(data), patients(data)) == ({"0": 6, "1": 6}, 6)
    records = [{"file_name": f"im{n}.png", "label": n % 2} for n in N]
    write(Path("set/list.json"), [json.dumps(records)])
    write(Path("set/lines.jsonl"), list(map(json.dumps, records)))
    write(Path("set/map.json"), [json.dumps({r["file_name"]: r["label"] for r in records})])
    for name in ("list.json", "lines.jsonl", "map.json"):
        assert load_images(f"set/{name}").labels.tolist() == data.labels.tolist()


def test_labels_of_several_words_between_spaces():
    lines = [f"im{n}.png {('Normal', 'Viral Pneumonia')[n % 2]}" for n in N]
    assert counts(read(lines, name="list.txt")) == {"Normal": 6, "Viral Pneumonia": 6}


def test_without_a_header_two_possible_labels_are_queried():
    tree("images/im{0..11}.png")
    path = write(Path("set/list.txt"), rows("", "im{n}.png site{p} {c}"))
    assert counts(load_images(path, columns=cures(refusal(path), "columns")[1])) == {"a": 6, "b": 6}


@pytest.mark.parametrize("name", ["pid", "case_id", "Subject #", "MRN", "PatientNo", "study_id"])
def test_usual_patient_columns(name):
    assert patients(read(rows(f"path,label,{name}", "im{n}.png,{c},{p}"))) == 6


def test_a_column_of_cases_and_controls_is_no_patient():
    assert patients(read(rows("path,label,case", "im{n}.png,{c},{y}"))) == 0


def test_forms_of_one_number_are_one_class_and_one_patient():
    lines = rows("path,label,patient", "im{n}.png,{y},{p}", range(6))
    data = read(lines + rows("", "im{n}.png,{y}.0,00{p}.0", range(6, 12)))
    assert (counts(data), patients(data)) == ({"0": 6, "1": 6}, 6)
    assert counts(read(lines + rows("", "im{n}.png,{y}.00e+00", range(6, 12)))) == counts(data)
    assert read(rows("path,label", "im{n}.png,{y}.0")).classes == ["0.0", "1.0"]


@pytest.mark.parametrize("duplicate", ["COVID-19.", "covid-19", "COVID 19", "COVID19", "Covid_19"])
def test_spellings_are_queried(duplicate):
    lines = ["path,label", "im0.png,COVID-19", f"im1.png,{duplicate}", "im2.png,clear"]
    tree("images/im{0..2}.png")
    [merge] = cures(refusal(write(Path("set/labels.csv"), lines)), "merge")
    assert sorted(counts(read(lines, merge=merge)).values()) == [1, 2]


def test_signs_and_decimals_are_no_spellings():
    names = ["A+", "A-", "1", "-1", "1.5", "15", "1-5"]
    assert len(read(["path,label", *(f"im{n}.png,{c}" for n, c in enumerate(names))]).classes) == 7


def test_na_among_other_classes_is_a_missing_label():
    lines = [*rows("path,label", "im{n}.png,{c}", range(11)), "im11.png,NA"]
    assert counts(read(lines, skip_unreadable=True)) == {"a": 6, "b": 5}
    assert "im11.png: has no label" in refusal("set/labels.csv")
    [merge] = cures(refusal("set/labels.csv"), "merge")
    assert counts(read(lines, merge=merge)) == {"a": 6, "b": 5, "unknown": 1}


def test_a_row_for_each_finding():
    lines = rows("image_id,class_name", "im{n},Nodule") + rows("", "im{n},Effusion", range(4))
    [merge] = cures(read(lines).account.doubts[0], "merge")
    assert counts(read(lines, merge=merge)) == {"Effusion": 4, "other": 8}
    assert counts(read(lines, merge={"Effusion": "yes", "*": "no"})) == {"yes": 4, "no": 8}


def test_one_disputed_image_is_left_out_with_a_word():
    lines = [*rows("path,label", "im{n}.png,{c}", range(24)), "im0.png,b"]
    data = read(lines, "im{0..23}.png")
    assert counts(data) == {"a": 11, "b": 12} and "different labels" in data.summary()


class TestSplits:
    def test_a_file_for_each_where_names_recur(self):
        for name in ("valid_labels.csv", "test_labels.csv"):
            write(Path("set", name), rows("id,label", "{n},{c}", range(4)))
        images = "train/{0..11}.png", "{valid,test}/{0..3}.png"
        data = read(rows("id,label", "{n},{c}"), *images, name="train_labels.csv")
        assert sides(data) == {"train": 12, "val": 4, "test": 4}
        assert all(
            Path(p).parent.name.startswith(s) for p, s in zip(data.paths, data.splits, strict=True)
        )
        assert sides(load_images("set/test_labels.csv")) == {"": 4}

    def test_a_missing_image_is_not_replaced_by_its_namesake_in_test(self):
        tree("train/{1..11}.png", "test/{0..3}.png")
        assert "1 of 12" in refusal(write(Path("set/train.csv"), rows("id,label", "{n},{c}")))

    @pytest.mark.parametrize(
        "test", [("id", "t{n}"), ("id,label", "t{n},0"), ("id,label", "x{n},{y}")]
    )
    def test_a_test_file_without_labels_or_images_is_left_out(self, test):
        write(Path("set/test.csv"), rows(*test))
        data = read(rows("id,label", "im{n},{y}"), "{im,t}{0..11}.png", name="train.csv")
        assert len(data) == 12 and "test.csv, since" in data.summary()

    def test_lists_of_names(self):
        write(Path("set/train_val_list.txt"), rows("", "im{n}.png", range(8)))
        write(Path("set/test_list.txt"), rows("", "im{n}.png", range(8, 12)))
        assert read(rows("path,label", "im{n}.png,{c}")).splits == ["train"] * 8 + ["test"] * 4

    def test_a_column_of_flags(self):
        lines = rows("path,label,is_valid", "im{n}.png,{c},False", range(8))
        assert sides(read(lines + rows("", "im{n}.png,{c},True", range(8, 12))))["val"] == 4

    def test_a_column_that_only_has_the_name_can_be_ignored(self):
        lines = rows("path,label,set", "im{n}.png,{c},s{p}")
        [columns] = cures(refusal(write(tree("im{0..11}.png") / "labels.csv", lines)), "columns")
        assert sides(read(lines, columns=columns)) == {"": 12}

    def test_a_column_of_any_name(self):
        lines = rows("path,label,Usage", "im{n}.png,{c},TRAIN", range(8))
        data = read(lines + rows("", "im{n}.png,{c},Holdout", range(8, 12)))
        assert sides(data) == {"train": 8, "test": 4}


def test_namesakes_are_told_apart_by_the_row_or_by_image_root():
    lines = ["file,label", *(f"{n}.png,{c}" for c in "ab" for n in range(3))]
    data = read(lines, "{a,b}/{0..2}.png")
    assert [Path(path).parent.name for path in data.paths] == list("aaabbb")
    tree("{small,large}/im{0..11}.png")
    path = write(Path("set/other.csv"), rows("id,label", "im{n},{c}"))
    assert "image_root" in refusal(path) and len(load_images(path, image_root="set/large")) == 12


def test_a_label_file_in_a_folder_of_its_own_or_far_away():
    lines = rows("id,label", "im{n},{c}")
    assert len(read(lines, name="annotations/all.csv")) == 12
    far = write(Path("elsewhere/all.csv"), lines)
    assert "image_root" in refusal(far) and len(load_images(far, image_root="set")) == 12


def test_a_row_for_each_patients_folder():
    lines = rows("Patient,Diagnosis", "ID{n},{c}")
    data = read(lines, "scans/ID{0..11}/series/{1..3}.png", "=scans/ID{0..11}/lobes/{1..3}.png")
    assert (counts(data), patients(data)) == ({"a": 18, "b": 18}, 12)


def test_an_id_that_begins_the_names_of_its_images():
    data = read(rows("id,label", "{n},{c}"), "{0..11}_{left,right,mask}.png")
    assert (counts(data), patients(data)) == ({"a": 12, "b": 12}, 12)


def test_two_sexes_are_not_one_hot_labels():
    tree("images/im{0..11}.png")
    path = write(Path("set/labels.csv"), rows("image,male,female,Outcome", "im{n},{y},{z},x{p}"))
    assert {"label": "Outcome"} in cures(refusal(path), "columns")


@pytest.mark.parametrize("both", ["a b", "a; b", "\"['a', 'b']\""])
def test_lists_in_other_forms_draw_the_warning(both):
    data = read([*rows("image,labels", "im{n},{c}", range(11)), f"im11,{both}"])
    assert cures(data.account.doubts[0], "merge") == [{"*a*": "a", "*": "other"}]


def test_buckets_above_the_patients_are_passed_over():
    names = [f"files/p1{n % 3}/p1{n % 3}0{n}/s{n}{view}/1.png" for n in N for view in "12"]
    lines = ["path,label", *(f"{name},{at // 2 % 2}" for at, name in enumerate(names))]
    assert patients(read(lines, *names)) == 12


@pytest.mark.parametrize(
    ("name", "content", "cure"),
    [
        ("labels.xls", b"\xd0\xcf\x11\xe0", "save it as CSV"),
        ("set.tar.gz", b"\x1f\x8b", "unpack"),
        ("one.png", np.zeros((4, 4), "u1"), "no labels"),
        ("coco.json", ['{"images": []}'], "save a CSV"),
        ("labels.csv", ["version https://git-lfs.github.com/spec/v1"], "git lfs pull"),
    ],
)
def test_other_files_get_a_cure(name, content, cure):
    assert cure in refusal(write(Path(name).absolute(), content))
