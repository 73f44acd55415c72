"""Folders as public sets and hospitals lay them out: read right, or refused with a cure."""

import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from ctbade_tune.vision import audit_images, load_images
from ctbade_tune.vision.data.splits import make_splits
from tests.vision.data.reading.layouts import mask, write
from tests.vision.images import counts, cures, patients, refusal, sides, texture


def expand(pattern):
    """As a shell expands `a/{b,c}/{01..03}`."""
    options = []
    for at, part in enumerate(re.split(r"\{(.*?)\}", pattern)):
        if at % 2 and ".." in part:
            first, last = part.split("..")
            options.append([str(n).zfill(len(first)) for n in range(int(first), int(last) + 1)])
        else:
            options.append(part.split(",") if at % 2 else [part])
    return ["".join(parts) for parts in itertools.product(*options)]


def tree(*patterns):
    """A pattern that starts with `=` gets masks."""
    rng = np.random.default_rng(0)
    for pattern in patterns:
        for name in expand(pattern.lstrip("=")):
            picture = (
                mask(name) if pattern[0] == "=" else rng.integers(256, size=(8, 8), dtype="u1")
            )
            write(Path("set", name), picture)
    return Path("set")


AB = {"a": 4, "b": 4}
TRAIN_TEST = {"train": 4, "test": 4}
READ = {  # patterns; then classes, patients, given splits
    # Ordinary sets.
    "digits": (["{0..9}/{1..2}.png"], dict.fromkeys("0123456789", 2), 0, None),
    "padded numbers": (["{00000..00009}/{1..2}.png"], 10, 0, None),
    "c0 to c9": (["c{0..9}/img_{1..2}.png"], 10, 0, None),
    "class_01": (["class_{01..12}/{1..2}.png"], 12, 0, None),
    "grades": (["Grade {0..4}/{1..2}.png"], 5, 0, None),
    "BI-RADS": (["BIRADS{1..5}/{1..2}.png"], 5, 0, None),
    "wordnet": (["{train,val}/n0144076{0..9}/{1..2}.png"], 10, 0, {"train": 20, "val": 20}),
    "numbered names": (["{001.ak47,002.flag,003.bag,004.bat}/{1..2}.png"], 4, 0, None),
    "a train is a vehicle": (["{car,train,bus}/{1..2}.png"], 3, 0, None),
    "and within splits": (["{train,test}/{car,train}/{1..2}.png"],
        {"car": 4, "train": 4}, 0, TRAIN_TEST),
    "test results": (["{test_positive,test_negative}/{1..2}.png"], 2, 0, None),
    "valid and invalid": (["{valid,invalid}/{1..2}.png"], 2, 0, None),
    "strains": (["{strain,latest,contest}/{1..2}.png"], 3, 0, None),
    "face masks": (["data/{with_mask,without_mask}/{1..2}.png", "data/logo.png"], 2, 0, None),
    "subtypes": (["normal/{1..2}.png", "pneumonia/{viral,bacterial}/{1..2}.png"], 2, 0, None),
    "views": (["{covid,normal}/{AP,PA}/{1..2}.png"], {"covid": 4, "normal": 4}, 0, None),
    "sides": (["{a,b}/{left,right}/{1..2}.png"], AB, 0, None),
    "breeds": (["a/{x,y}/{1..2}.png", "b/{u,v}/{1..2}.png"], AB, 0, None),
    "classes called data": (["{covid,normal}_data/{1..2}.png"], 2, 0, None),
    "years": (["{a,b}/{2019,2020}/{1..2}.png"], AB, 0, None),
    "batches in classes": (["{a,b}/batch{1..4}/1.png"], AB, 0, None),
    "drawings": (["={a,b}/{1..4}.png"], AB, 0, None),
    "a class of drawings": (["{train,test}/{a,b}/{1..2}.png", "={train,test}/sketch/{1..2}.png"],
        3, 0, {"train": 6, "test": 6}),
    # Splits.
    "seg_train": (["seg_train/seg_train/{a,b}/{1..2}.png", "seg_test/seg_test/{a,b}/{1..2}.png",
                   "seg_pred/seg_pred/{1..3}.png"], AB, 0, TRAIN_TEST),
    "glued": (["{TrainData,testset}/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "dated": (["{train2017,val2017}/{a,b}/{1..2}.png"], AB, 0, {"train": 4, "val": 4}),
    "numbered splits": (["{1_Training,2_Held-out}/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "eval": (["{train,eval}/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "trainval": (["{trainval,test}/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "split and class in one": (["{train,test}_{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "trainA": (["{train,test}{A,B}/{1..2}.png"], {"A": 4, "B": 4}, 0, TRAIN_TEST),
    "splits below classes": (["{a,b}/{Train Set,Test Set}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "an extra folder": (["{train,test,auto}/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "wrapped unevenly": (["data/train/{a,b}/{1..2}.png", "test/{a,b}/{1..2}.png"],
        AB, 0, TRAIN_TEST),
    "images in splits": (["{train,test}/images/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "wrapped below": (["train/images/{a,b}/{1..2}.png", "test/{a,b}/{1..2}.png"],
        AB, 0, TRAIN_TEST),
    "each in its own": (["Train/x/{a,b}/{1..2}.png", "Test/y/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "test/unknown": (["train/{a,b}/{1..4}.png", "test/unknown/{1..3}.png"], AB, 0, {"train": 8}),
    "two test sets": (["train/{a,b}/{1..2}.png", "{internal,external}_test/{a,b}/1.png"],
        AB, 0, TRAIN_TEST),
    "development": (["{development,evaluation}/{a,b}/{1..2}.png"], AB, 0, TRAIN_TEST),
    "test beside the classes": (["{a,b}/{1..2}.png", "test/{a,b}/{3..4}.png"],
        AB, 0, {"": 4, "test": 4}),
    "a heap to test": (["{a,b}/{1..4}.png", "test/{1..3}.png"], AB, 0, None),
    # Shards and sources.
    "parts": (["part{1,2}/{a,b}/{1..2}.png"], AB, 0, None),
    "a class a part": (["batch1/a/{1..4}.png", "batch2/b/{1..4}.png"], AB, 0, None),
    "sites": (["site{1,2}/{a,b}/{1..2}.png"], AB, 0, None),
    "an edited copy": (["{a,b}/{1..4}.png", "cropped/{a,b}/{1..4}.png"], AB, 0, None),
    "doubled": (["a/a/{1..4}.png", "b/{1..4}.png"], AB, 0, None),
    # Masks.
    "by pixels": (["{a,b}/xray/{1..4}.png", "={a,b}/lungs/{1..4}.png"], AB, 0, None),
    "beside the classes": (["a/{1..4}.png", "b/{5..8}.png", "=outline/{1..8}.png"], AB, 0, None),
    "a tree of them": (["scans/{a,b}/{1..4}.png", "=truth/{a,b}/{1..4}.png"], AB, 0, None),
    "by suffix": (["{a,b}/im{1..4}.png", "={a,b}/im{1..4}_lung.png"], AB, 0, None),
    "by extension": (["{a,b}/{1..4}.jpg", "={a,b}/{1..4}.png"], AB, 0, None),
    "as JPEG": (["{a,b}/ct/{1..4}.png", "={a,b}/gt/{1..4}.jpg"], AB, 0, None),
    "left and right": (["{a,b}/CXR/{1..4}.png", "={a,b}/Manual/{left,right}/{1..4}.png"],
        AB, 0, None),
    # Patients.
    "before the class": (["{10253..10262}/{0,1}/{1..2}.png"], {"0": 20, "1": 20}, 10, None),
    "named so": (["patient{1..4}/{sick,healthy}/1.png"], {"sick": 4, "healthy": 4}, 4, None),
    "counted anew": (["{a,b}/Patient ({1..4})/{1..2}.png"], {"a": 8, "b": 8}, 8, None),
    "by bare numbers": (["{a,b}/{1..12}/{1..2}.png"], 2, 24, None),
    "in splits": (["train/a/p{1..3}/1.png", "train/b/p{4..6}/1.png", "test/a/p7/1.png",
                   "test/b/p8/1.png"], AB, 8, {"train": 6, "test": 2}),
    "BreakHis": (["benign/SOB/{adenosis/B_14-1,fibroma/B_14-2}{1..2}/{40X,100X}/1.png",
                  "malignant/SOB/ductal/M_14-3{1..4}/{40X,100X}/1.png"], 2, 8, None),
    "by name": (["a/{Ada,Bo,Cy,Di,Ed,Flo}/{1..2}.png", "b/{Gil,Hal,Io,Jo,Kit,Lu}/{1..2}.png"],
        2, 12, None),
    "BIDS": (["a/sub-0{1..4}_T1w.png", "b/sub-0{5..8}_T1w.png"], AB, 8, None),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_a_layout_is_read_right(name):
    patterns, classes, people, splits = READ[name]
    data = load_images(tree(*patterns), 8)
    assert (len(data.classes) if isinstance(classes, int) else counts(data)) == classes
    assert (patients(data), sides(data)) == (people, splits or {"": len(data)})


@pytest.mark.parametrize(
    ("pattern", "readings"),
    [
        ("{CT,Xray}/{COVID,NonCOVID}/1.png", [["CT", "Xray"], ["COVID", "NonCOVID"]]),
        ("{adeno,squamous}/{contrast,non-contrast}/1.png", [["adeno", "squamous"],
            ["contrast", "non-contrast"]]),
        ("{seen,unseen}/{covid,normal}/1.png", [["seen", "unseen"], ["covid", "normal"]]),
        ("{augmented,original}/{a,b}/1.png", [["augmented", "original"], ["a", "b"]]),
        ("{images,overlays}/{1,2}.png", [["images", "overlays"]]),
        ("{CXR,test}/{1,2}.png", [["CXR", "test"]]),
        ("fold_{0,1}/{a,b}/1.png", [["fold_0", "fold_1"], ["a", "b"]]),
        ("P{01,02}/{T1,FLAIR}/1.png", [["P01", "P02"], ["FLAIR", "T1"]]),
        ("scans_{01,02}/{1,2}.png", [["scans_01", "scans_02"]]),
        ("subset{0,1}/{1,2}.png", [["subset0", "subset1"]]),
        ("LIDC-IDRI-{0001..0004}/{1,2}.png", [expand("LIDC-IDRI-{0001..0004}")]),
        ("{4410..4419}/{1,2}.png", [expand("{4410..4419}")]),
        ("{covid,normal}{1..5}/{1,2}.png", [expand("{covid,normal}{1..5}")]),
    ],
)  # fmt: skip
def test_an_ambiguous_layout_is_refused_and_each_reading_can_be_picked(pattern, readings):
    levels = cures(refusal(tree(pattern)), "class_level")
    assert [load_images("set", 8, class_level=level).classes for level in levels] == readings


@pytest.mark.parametrize(
    "patterns",
    [
        ["colon_sets/{a,b}/{1,2}.png", "lung_sets/{c,d}/1.png"],
        ["pets/{train,test}/{a,b}/{1,2}.png", "cars/{train,test}/{c,d}/1.png"],
    ],
)
def test_tasks_with_classes_of_their_own_are_refused_with_a_folder_to_give(patterns):
    folder = re.search(r"the source '(.*?)'", refusal(tree(*patterns)))[1]
    assert load_images(folder).classes == ["a", "b"]


def test_classes_named_after_their_split_get_a_merge():
    [merge] = cures(
        refusal(tree("train/train_{a,b}/{1,2}.png", "test/test_{a,b}/{1,2}.png")), "merge"
    )
    assert counts(load_images("set", merge=merge)) == AB


def test_a_few_figures_beside_the_data_are_not_taken_for_a_class():
    level = cures(refusal(tree("data/{a,b}/{1..20}.png", "figures/roc.png")), "class_level")[1]
    assert counts(load_images("set", class_level=level)) == {"a": 20, "b": 20}


def test_numbered_folders_that_a_label_file_contradicts_are_no_classes():
    tree("{0,1}/x{1..4}.png")
    assert len(load_images("set").classes) == 2
    rows = [f"{name},{'ab'[at % 2]}" for at, name in enumerate(expand("{0,1}/x{1..4}.png"))]
    write(Path("set/labels.csv"), ["path,label", *rows])
    assert "labels.csv" in refusal("set")


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("layout", ["{train,test}/{a,b}/{1,2}.png", "{a,b}/{1..4}.png"])
def test_a_nested_copy_is_read_once(layout, zipped):
    expected = load_images(tree(layout), 8)
    shutil.copytree("set", "inner")
    Path("inner").rename("set/chest_xray")
    data = load_images(shutil.make_archive("set", "zip", "set") if zipped else "set", 8)
    assert (counts(data), sides(data)) == (AB, sides(expected)) and "8 copies" in data.summary()


def test_originals_beside_their_splits_are_read_once():
    tree("{train,test}/a/{x,y}.png", "{train,test}/b/{x,y}.png")
    for split in ("train", "test"):
        for path in Path("set", split).glob("*/*"):
            copy = Path("set", path.parent.name, split + path.name)
            write(copy, path.rename(path.with_name(copy.name)).read_bytes())
    assert sides(load_images("set")) == TRAIN_TEST


def test_folds_that_repeat_the_images_are_never_pooled():
    tree("fold1/train/{a,b}/1.png", "fold1/test/{a,b}/2.png")
    shutil.copytree("set/fold1/train", "set/fold2/test")
    shutil.copytree("set/fold1/test", "set/fold2/train")
    assert "the source 'set/fold1'" in refusal("set")
    assert "several splittings" in refusal("set", class_level=2)
    assert sides(load_images("set/fold1")) == {"train": 2, "test": 2}


def test_images_and_masks_alone_have_no_classes():
    assert "4 masks" in refusal(tree("scans/{1..4}.png", "=lungs/{1..4}.png"))
    assert counts(load_images("set", class_level=1)) == {"lungs": 4, "scans": 4}


def test_namesakes_in_two_classes_count_as_two_patients_but_stay_together():
    data = load_images(tree("{a,b}/case{1..8}/{1..2}.png"), 8)
    splits = make_splits(data)
    names = [
        {Path(data.paths[at]).parent.name for at in rows}
        for rows in (splits.test, *splits.folds[0])
    ]
    assert patients(data) == 16 and sum(map(len, names)) == 8


def test_given_splits_that_share_every_patient_still_train_and_are_reported():
    data = load_images(
        tree("{train,test}/a/patient{11..16}/1.png", "{train,test}/b/patient{21..26}/1.png")
    )
    assert len(make_splits(data).validation) and len(audit_images(data).shared_patients) == 12


def test_patients_by_a_pattern_or_none():
    tree("a/NCP_{1..4}_{0,1}.png", "b/CP_{5..8}_{0,1}.png")
    assert "patient=" in str(audit_images(load_images("set")))
    for pattern in (r"(\d+)_", r"^./\w+_\d_", r"set/./\D+(\d)"):
        assert patients(load_images("set", patient=pattern)) == 8
    assert "finds nothing" in refusal("set", patient="nobody")
    assert "regular expression" in refusal("set", patient="(")


def test_too_few_patients_are_refused_with_a_way_out():
    for at, name in enumerate(expand("{a/patient1,b/patient2}{1,2}/{1..5}.png")):
        write(Path("set", name), texture(at))
    with pytest.raises(ValueError, match=r"2 independent patients.*patient=False"):
        make_splits(load_images("set"))
    assert len(make_splits(load_images("set", patient=False)).test) == 4


def test_a_class_lost_to_skipping_is_named(caplog):
    write(tree("{a,b}/{1..4}.png") / "rare" / "1.png", b"<html>")
    assert "class 'rare'" in str(audit_images(load_images("set", skip_unreadable=True)))
    assert "class 'rare'" in caplog.text


def test_a_clone_without_git_lfs_is_told_once():
    for name in expand("{a,b}/{1..20}.png"):
        write(Path("set", name), ["version https://git-lfs.github.com/spec/v1", "size 1"])
    message = refusal("set")
    assert "40 of 40" in message and message.count("git lfs pull") == 1
