"""Each miniature of a public set gets the reading that its docstring gives."""

from pathlib import Path

import numpy as np
import pytest

from ctbade_tune.vision import audit_images, load_images
from ctbade_tune.vision.data.splits import make_splits
from tests.vision.data.reading.layouts import LAYOUTS, grey, hounsfield
from tests.vision.images import counts, cures, patients, refusal, sides


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    root = tmp_path_factory.mktemp("miniatures")
    return {name: build(root / name) for name, build in LAYOUTS.items()}


def evenly(count, *names):
    return dict.fromkeys(names, count)


def split(*sizes):
    return {s: n for s, n in zip(("train", "val", "test"), sizes, strict=True) if n}


APPEARANCES = [f"{kind} Appearance" for kind in ("Typical", "Indeterminate", "Atypical")]
RIGHT = {  # classes, patients, given splits, a word of what is left out
    "radiography_database": (
        evenly(10, "COVID", "Lung_Opacity", "Normal", "Viral Pneumonia"), 0, None, "40 masks"),
    "masks_by_other_names": (evenly(10, "COVID", "Normal"), 0, None, "20 masks"),
    "kermany": ({"NORMAL": 27, "PNEUMONIA": 53}, 27, split(60, 2, 18), "nothing"),
    "other_split_names": (evenly(16, "COVID", "Normal"), 0, split(16, 0, 16), "nothing"),
    "cc_ccii": (evenly(48, "CP", "NCP", "Normal"), 24, None, "nothing"),
    "covid_ct_md": (evenly(48, "COVID-19 Cases", "Cap Cases", "Normal Cases"), 24, None, "nothing"),
    "covid_ctset": (evenly(32, "covid", "normal"), 16, None, "nothing"),
    "mosmed": (evenly(20, "CT-0", "CT-1"), 8, None, "1 masks"),
    "medmnist": (evenly(20, "0", "1"), 0, split(24, 8, 8), "nothing"),
    "unlabelled_test_folder": (evenly(12, "COVID", "Normal"), 0, split(24, 0, 0), "6 files"),
    "covidx_cxr": (evenly(16, "negative", "positive"), 16, split(24, 0, 8), "nothing"),
    "covidx_ct": (evenly(18, "0", "1", "2"), 0, split(18, 18, 18), "nothing"),
    "rsna_pneumonia": (evenly(12, "0", "1"), 24, None, "12 rows"),
    "siim_covid": (evenly(6, "Negative for Pneumonia", *APPEARANCES), 24, None, "nothing"),
    "manifest_with_split_in_paths": (evenly(16, "COVID", "Normal"), 0, split(24, 0, 8), "nothing"),
    "kaggle_train_csv": (evenly(12, "0", "1"), 0, None, "6 images that no row names"),
    "plain_manifest": (evenly(6, "COVID", "Normal"), 6, split(4, 4, 4), "nothing"),
    "ct_mixed_windows": (evenly(15, "covid", "normal"), 30, None, "nothing"),
    "pacs_export": (evenly(18, "covid", "normal"), 12, None, "12 scouts"),
}  # fmt: skip


@pytest.mark.parametrize("name", RIGHT)
def test_it_reads_as_it_is(built, name):
    classes, people, splits, left_out = RIGHT[name]
    data = load_images(built[name])
    assert (counts(data), patients(data)) == (classes, people)
    assert sides(data) == (splits or {"": len(data)})
    assert left_out in data.summary().partition("left out:")[2]
    audit = audit_images(data)
    assert not audit.shared_patients and "cannot be split" not in str(audit)
    assert ("patient=" in str(audit)) == ("" in data.patients and name != "medmnist")


def test_the_other_sets_in_one_miniature(built):
    for folder in built["masks_by_other_names"].parent.iterdir():
        assert counts(load_images(folder)) == evenly(10, "COVID", "Normal")
    root = built["other_split_names"].parent
    assert sides(load_images(root / "Training Data+Testing Data")) == split(16, 0, 16)
    assert sides(load_images(root / "train+val+holdout")) == split(16, 16, 16)
    level = cures(refusal(root / "fold1+fold2"), "class_level")[1]
    assert load_images(root / "fold1+fold2", class_level=level).classes == ["COVID", "Normal"]
    assert len(load_images(built["rsna_pneumonia"].with_name("with_extension.csv"))) == 24


@pytest.mark.parametrize(
    "name", ["nih_chestxray14", "rsna_pneumonia", "siim_covid", "kaggle_train_csv", "chexpert"]
)
def test_a_folder_without_classes_points_to_its_label_file(built, name):
    assert f"Give the source {str(built[name])!r}" in refusal(built[name].parent)


def test_kermany_has_too_few_validation_images(built):
    assert "validation split is tiny: 2 images" in str(audit_images(load_images(built["kermany"])))


def test_covid_qu_ex(built):
    task = built["covid_qu_ex"] / "Lung Segmentation Data"
    assert f"the source {str(task)!r}" in refusal(built["covid_qu_ex"])
    level = cures(refusal(built["covid_qu_ex"]), "class_level")[1]
    for data in (load_images(task), load_images(built["covid_qu_ex"], class_level=level)):
        assert counts(data) == evenly(16, "COVID-19", "Non-COVID", "Normal")
        assert sides(data) == split(24, 12, 12)


def test_chest_ctscan(built):
    [merge] = cures(refusal(built["chest_ctscan"]), "merge")
    data = load_images(built["chest_ctscan"], merge=merge)
    assert counts(data) == evenly(15, "adenocarcinoma", "large.cell.carcinoma", "normal")


def test_nih_chestxray14(built):
    [merge] = cures(str(audit_images(load_images(built["nih_chestxray14"]))), "merge")
    data = load_images(built["nih_chestxray14"], merge=merge)
    assert (counts(data), patients(data)) == (evenly(24, "Effusion", "other"), 24)
    assert not data.account.doubts


def test_chexpert(built):
    [columns] = cures(refusal(built["chexpert"]), "columns")
    [merge] = cures(refusal(built["chexpert"], columns=columns), "merge")
    data = load_images(built["chexpert"], columns=columns, merge=merge)
    assert (counts(data), patients(data)) == ({"1": 18, "0": 36, "-1": 18}, 24)
    splits = make_splits(data)
    assert not {data.patients[at] for at in splits.test} & {
        data.patients[at] for at in splits.development
    }


def lung(units):
    return ((units + 1350) / 1499 * 255).clip(0, 255)


def test_covid_ctset_has_one_scale(built):
    data = load_images(built["covid_ctset"])
    for image, path in zip(data.images, map(Path, data.paths), strict=True):
        error = image[..., 0] - (hounsfield(path.parts[-3], int(path.stem[2:])) + 1024) / 4095 * 255
        assert (abs(error) > 1).sum() == (path.stem == "IM00003")
    windowed = load_images(built["covid_ctset"], window="lung").images[0, ..., 0]
    assert abs(windowed - lung(hounsfield("patient950", 0))).max() <= 1


def test_ct_mixed_windows_are_equal_greys_and_the_audit_names_the_windows(built):
    data = load_images(built["ct_mixed_windows"])
    for image, who in zip(data.images, data.patients, strict=True):
        assert abs(image[..., 0] - lung(hounsfield(who))).max() <= 1
    audit = audit_images(data)
    assert audit.tags_by_class["WindowWidth"] == {
        "covid": "1500.0 (100%)",
        "normal": "350.0 (100%)",
    }
    assert "Shortcut" not in str(audit) and "borders of" not in str(audit)


def test_ct_without_window(built):
    images = load_images(built["ct_without_window"]).images.astype(int)
    inside = np.hypot(*np.mgrid[-1:1:64j, -1:1:64j]) <= 1
    assert len(images) == 6 and (images != images[0])[:, inside].sum() == 1
    assert (images[:, 0, 0] == images[0, 0, 0]).all()


def test_odd_windows(built):
    sigmoid, zero_width, groups = load_images(built["odd_windows"]).images[..., 0].astype(int)
    assert abs(zero_width - grey("odd")).max() <= 1
    assert abs(sigmoid - 255 / (1 + np.exp(-4 * (grey("odd") * 16.0 - 1500) / 1500))).max() <= 1
    assert abs(groups - lung(hounsfield("odd"))).max() <= 1


def test_every_miniature_is_tested():
    assert all(f'"{name}"' in Path(__file__).read_text() for name in LAYOUTS)
