"""Each cure that the reader spells out is followed here, or in the test of its own case."""

import itertools
import re
import shlex
import shutil
import tarfile
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from ctbade_tune.cli import make_parser
from ctbade_tune.cli.reading import reading_keywords
from ctbade_tune.typed import as_flags
from ctbade_tune.vision import ImageSet, audit_images, load_images
from ctbade_tune.vision.data.reading.finding import folders, memory
from tests.vision.data.reading import misreads
from tests.vision.data.reading.misreads import _dicom, _head, _png, _text
from tests.vision.data.reading.test_containers import volume, write_parquet
from tests.vision.images import counts, patients, printed_cures, refusal, sides, words_of

HERE = Path("set")
RIGHT = {"a": 6, "b": 6}
FILES = [(f"{'ab'[n % 2]}{n}.png", "ab"[n % 2]) for n in range(12)]


def table(header="path,label", row="{0},{1}", folder=HERE, more=()):
    for name, _ in FILES:
        _png(folder / name)
    rows = [row.format(*each, at) for at, each in enumerate(FILES)]
    return _text(HERE / "t.csv", [header, *rows, *more])


def tree(place="{1}/{0}"):
    for at, each in enumerate(FILES):
        _png(HERE / place.format(*each, at, at // 4))
    return HERE


def said(source, **options):
    """A refusal, or else the warnings and notes, as the command words them."""
    try:
        with as_flags():
            data = load_images(source, 16, **options)
            return "\n".join([*audit_images(data).warnings, *data.account.hints])
    except ValueError as error:
        return str(error)


def by_flags(source, flags):
    options = make_parser().parse_args(["audit", str(source), *shlex.split(flags)])
    return load_images(source, 16, **reading_keywords(options))


def twice():
    _png(HERE / "old" / FILES[0][0])
    return table(folder=HERE / "new")


def in_code_page():
    path = table(row="{0},{1}ж")
    path.write_bytes(path.read_text().encode("cp1251"))
    return path


# The source, and the start of the cure that gives the right reading.
BY_FLAG = {
    "a missing file": (lambda: table(more=["lost.png,a"]), "--skip-unreadable"),
    "images elsewhere": (lambda: table(folder=Path("far")), "--image-root"),
    "namesakes": (twice, "--image-root"),
    "no usual label": (lambda: table("path,x,y", "{0},{1},1{1}"), "--column label=x"),
    "an unknown split": (lambda: table("path,label,split", "{0},{1},x"), "--column split="),
    "rows of an unknown split": (
        lambda: table("path,label,split", "{0},{1},train", more=["z.png,a,x"]),
        "--where split=train",
    ),
    "two levels": (lambda: tree("fold{3}/{1}/{0}"), "--class-level 2"),
}


@pytest.mark.parametrize("case", BY_FLAG)
def test_a_flag(case):
    build, start = BY_FLAG[case]
    offered = printed_cures(said(source := build()))
    readings = {
        cure: by_flags(words_of(cure)[0] or source, shlex.join(words_of(cure)[1]))
        for cure in offered
    }
    [right] = [cure for cure in offered if cure.startswith(start)]
    assert counts(readings[right]) == RIGHT


@pytest.mark.parametrize(
    ("label", "right"), [("A", {"a": 7, "b": 6}), ("", {**RIGHT, "unknown": 1})]
)
def test_a_merge_as_it_is_printed(label, right):
    _png(HERE / "z.png")
    source = table(more=[f"z.png,{label}"])
    data = by_flags(source, printed_cures(said(source))[0])
    assert {name.lower(): count for name, count in counts(data).items()} == right


def test_a_template_as_it_is_printed():
    source = table("n,label", "{2},{1}", HERE / "x")
    for at, (name, _) in enumerate(FILES):
        (HERE / "x" / name).rename(HERE / "x" / f"im{at:03}z.png")
    data = by_flags(source, printed_cures(said(source))[0])
    assert [Path(path).name for path in data.paths[:2]] == ["im000z.png", "im001z.png"]


def test_a_unit_as_it_is_printed():
    flag = re.search("(--unit image)", said(source := table(), unit="volume"))[1]
    assert counts(by_flags(source, flag)) == RIGHT


def test_a_target_as_it_is_printed():
    source = table(row="{0},{2}")
    flag = re.search("(--target value)", said(source))[1]
    assert by_flags(source, flag).labels.tolist() == list(range(12))


def test_an_encoding():
    assert "--encoding" in said(source := in_code_page())
    assert by_flags(source, "--encoding cp1251").classes == ["aж", "bж"]


def test_a_pattern_for_patients_and_none():
    source = tree("{1}/{3}_{0}")
    assert "--patient" in said(source)
    assert patients(by_flags(source, r"--patient '(\d+)_'")) == 3
    assert "--patient none" in said(source, patient="(a|b)/")
    assert "cannot be split" not in str(audit_images(by_flags(source, "--patient none")))


def test_the_offset_that_follows_the_headers():
    for n in range(6):
        _dicom(HERE / "ab"[n % 2] / f"{n}.dcm", _head(n) + np.int16(1024), 16)
    flag = re.search(r"pixels were followed.*(--ct-offset 0)", said(HERE))[1]
    assert by_flags(HERE, f"{flag} --window bone").images.min() > 60  # air is then taken for water


def test_the_window_that_the_headers_suggest():
    source, _ = misreads.head_ct_under_lung_window(HERE)
    flag = re.search(r"(--window \w+)", said(source))[1]
    assert by_flags(source, flag).reading.window == (40, 80)


def test_the_label_file_that_a_folder_has():
    named = words_of(printed_cures(said(table().parent))[0])[0]
    assert counts(load_images(named)) == RIGHT


def test_the_folder_of_one_splitting():
    for fold, (at, (name, label)) in itertools.product("12", enumerate(FILES)):
        split = "test" if at // 6 == int(fold) - 1 else "train"
        _png(HERE / f"fold{fold}" / split / label / name, misreads._noise(name))
    folder, flags = words_of(printed_cures(said(HERE, class_level=2))[0])
    assert sides(by_flags(folder, shlex.join(flags))) == {"train": 6, "test": 6}


def test_one_of_several_sets_of_parquet_files():
    for name in ("large", "small"):
        write_parquet(f"set/{name}/train.parquet", range(4), [0, 0, 1, 1])
    assert len(load_images(re.search("such as (.*)", said(HERE))[1])) == 4


def test_a_class_of_masks_at_its_level():
    for n in range(6):
        _png(HERE / "images" / f"{n}.png"), _png(HERE / "masks" / f"{n}.png")
    assert "images but no two class folders" in (message := said(HERE))
    assert "--class-level 1" in message and len(load_images(HERE, class_level=1).classes) == 2


def test_a_column_of_names_for_rows_that_count_from_0():
    for n in range(12):
        _png(HERE / f"{n + 1}.png")
    rows = [f"{n},{'ab'[n % 2]}" for n in range(12)]
    assert "add a column" in said(_text(HERE / "t.csv", ["id,label", *rows]))
    named = ["id,label,name", *(f"{row},{n + 1}.png" for n, row in enumerate(rows))]
    assert Path(load_images(_text(HERE / "t.csv", named)).paths[0]).name == "1.png"


def test_unpacking(monkeypatch):
    with tarfile.open("set.tar", "w") as archive:
        archive.add(tree(), "inner")
    assert "unpack it first" in refusal("set.tar")
    monkeypatch.setattr(folders, "_SMALL_ARCHIVE", 0)
    monkeypatch.setattr(folders, "_MOST_EXPANSION", 0)
    assert "unpack it and give the folder" in refusal(shutil.make_archive("set", "zip", HERE))
    with zipfile.ZipFile("set.zip") as archive:
        archive.extractall("unpacked")
    assert counts(load_images("unpacked")) == RIGHT


def test_saving_one_volume_or_frame_by_itself():
    values = np.stack([_head(0), _head(1)], axis=-1)
    (HERE / "a").mkdir(parents=True)
    nibabel.Nifti1Image(values[:, :, None], np.eye(4)).to_filename(HERE / "a" / "1.nii")
    frames = [Image.fromarray(misreads._noise(1)), Image.new("L", (9, 9))]
    frames[0].save(HERE / "a" / "2.tif", save_all=True, append_images=frames[1:])
    header = volume(HERE / "b" / "1.mhd")
    header.write_text(header.read_text().replace("1.raw", "LIST"))
    message = refusal(HERE)
    assert all(cure in message for cure in ("file of its own", "each as a file", "as .mha"))
    nibabel.Nifti1Image(values[..., :1], np.eye(4)).to_filename(HERE / "a" / "1.nii")
    frames[0].save(HERE / "a" / "2.tif")
    header.unlink(), volume(HERE / "b" / "1.mha")
    assert counts(load_images(HERE)) == {"a": 2, "b": 6}


def test_arrays_by_their_usual_names_or_directly(monkeypatch):
    images, labels = np.stack([misreads._noise(n) for n in range(12)]), np.array([*"ab"] * 6)
    np.savez("set.npz", first=images, second=labels)
    assert "name its arrays images and labels" in refusal("set.npz")
    np.savez("set.npz", images=images, labels=labels)
    assert counts(load_images("set.npz")) == RIGHT
    monkeypatch.setattr(memory, "LARGEST_ARRAY", 0)
    assert "ImageSet.from_arrays" in refusal("set.npz")
    flags = np.c_[labels == "b", np.ones(12)].astype(int)
    with pytest.raises(ValueError, match=r"labels\[:, 0\]"):
        ImageSet.from_arrays(images, flags)
    assert counts(ImageSet.from_arrays(images, flags[:, 0])) == {"0": 6, "1": 6}
