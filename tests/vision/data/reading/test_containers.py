"""NRRD, MetaImage and parquet."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow
import pytest
import SimpleITK
from pyarrow import parquet

from ctbade_tune.vision import load_images
from tests.vision.data.reading import misreads
from tests.vision.data.reading.test_miniatures import lung
from tests.vision.data.reading.test_scans import VOLUME, seen
from tests.vision.images import counts, cures, patients, refusal, save, sides, texture


def volume(path, codes="LPS", values=VOLUME, compressed=False):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    image = SimpleITK.DICOMOrient(SimpleITK.GetImageFromArray(values.astype("i2")), codes)
    SimpleITK.WriteImage(image, str(path), compressed)
    return path


@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "mha", "mhd"])
@pytest.mark.parametrize("codes", ["LPS", "RAS", "PIR"])
def test_a_volume_is_the_right_way_up(suffix, codes):
    path = volume(f"scan.{suffix}", codes, compressed=codes == "RAS")
    assert abs(seen(path) - lung(VOLUME)).max() <= 1


@pytest.mark.parametrize("zipped", [False, True])
def test_the_voxels_beside_a_header_are_used_and_tell_files_apart(zipped):
    for n in range(4):
        volume(f"set/{'ab'[n % 2]}/{n}.mhd", values=VOLUME + 9 * n)
    data = load_images(shutil.make_archive("set", "zip", "set") if zipped else "set", slices=2)
    assert (len(data), patients(data)) == (8, 4) and "left out: nothing" in data.summary()
    Path("set/a/0.raw").write_bytes(Path("set/a/2.raw").read_bytes())
    assert load_images("set", slices=2).digest != data.digest


def test_volumes_by_their_id():
    source, options = misreads.mha_by_id(Path("set"))
    assert counts(load_images(source, **options)) == {"0": 6, "1": 6}


@pytest.mark.parametrize("elsewhere", ["../secret.raw", "LIST", "s%03d.raw 1 6 1"])
def test_a_header_reads_no_file_elsewhere(elsewhere):
    volume("set/a/1.mha")
    header = volume("set/b/1.mhd")
    header.with_suffix(".raw").rename("set/secret.raw")
    assert "1.raw beside it, which is missing" in refusal("set")
    header.write_text(header.read_text().replace("1.raw", elsewhere))
    assert "not in one file beside it" in refusal("set")


def test_damage_and_vast_volumes_are_refused(monkeypatch):
    cut = volume("set/a/1.nrrd")
    cut.write_bytes(cut.read_bytes()[:900])
    vast = volume("set/b/1.mha")
    vast.write_bytes(vast.read_bytes().replace(b"64 64 6", b"1024 1024 900"))
    assert "damaged or cut short" in refusal("set") and "400 million voxels" in refusal("set")
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(ImportError, match=r"\[itk\]"):
        load_images("set")


def write_parquet(path, numbers, labels, column="image", **more):
    files = [save(Path("picture.png"), texture(n)).read_bytes() for n in numbers]
    cells = [{"bytes": each, "path": None} for each in files]
    features = {"label": {"names": ["normal", "covid"], "_type": "ClassLabel"}}
    table = pyarrow.table({column: cells, "label": labels} | dict.fromkeys(more, cells[::-1]))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    described = {"huggingface": json.dumps({"info": {"features": features}})}
    parquet.write_table(table.replace_schema_metadata(described), path)


def hub_set():
    write_parquet("set/data/train-00000-of-00002.parquet", range(4), [0, 0, 0, 1])
    write_parquet("set/data/train-00001-of-00002.parquet", range(4, 8), [0, 0, 1, 1])
    write_parquet("set/data/validation-00000-of-00001.parquet", range(8, 10), [0, 1])
    write_parquet("set/data/test-00000-of-00001.parquet", range(10, 12), [-1, -1])
    Path("set/README.md").write_text("A set")


@pytest.mark.parametrize("source", ["set", "set/data/train-00000-of-00002.parquet"])
def test_parquet_files_as_the_hub_has_them(source):
    hub_set()
    data = load_images(source, 32)
    assert (counts(data), sides(data)) == ({"normal": 6, "covid": 4}, {"train": 8, "val": 2})
    assert (data.images[..., 0] == [texture(n) for n in range(10)]).all()
    assert "2 rows of a split that has no labels" in data.summary()


def test_a_dataframe_of_such_cells():
    frame, _ = misreads.pictures_in_parquet(Path("set"))
    assert counts(load_images(frame)) == counts(load_images("set")) == {"0": 6, "1": 6}
    assert "PNG" not in refusal(frame.drop(columns="label"))


def test_two_columns_of_pictures_are_refused_unless_one_is_the_mask():
    write_parquet("a.parquet", range(4), [0, 0, 1, 1], "front", side=True)
    cure = cures(refusal("a.parquet"), "columns")[1]
    assert (load_images("a.parquet", 32, columns=cure).images[0, ..., 0] == texture(3)).all()
    write_parquet("b.parquet", range(4), [0, 0, 1, 1], "mask", scan=True)
    assert np.array_equal(load_images("b.parquet", 32).images[0, ..., 0], texture(3))
