import codecs
import functools
import http.server
import shutil
import threading
import zipfile
from collections import Counter
from pathlib import Path

import pytest

from ctbade_tune.files import cache_folder
from ctbade_tune.vision import load_images
from tests.helpers import free_port
from tests.vision.images import save, texture


def tree(*names):
    for seed, name in enumerate(names):
        save(Path("set", name), texture(seed))
    return Path("set")


def described(data):
    names = [Path(path).name for path in data.paths]
    return list(zip(names, [data.classes[at] for at in data.labels], data.splits, strict=True))


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["a/x/y/1.png", "b/2.PNG"], [("a", ""), ("b", "")]),
        (["all/a/images/1.png", "all/b/images/2.png", "all/a/masks/1.png"], [("a", ""), ("b", "")]),
        (["images/a/1.png", "images/b/2.png", "masks/a/1.png"], [("a", ""), ("b", "")]),
        (["a/1.png", "b/2.png", "a/1_mask.png", "b/masks/2.png"], [("a", ""), ("b", "")]),
        (["mask/1.png", "no_mask/2.png"], [("mask", ""), ("no_mask", "")]),
        (["Train/a/1.png", "valid/b/2.png"], [("a", "train"), ("b", "val")]),
        (["a/train/1.png", "b/test/2.png"], [("a", "train"), ("b", "test")]),
        (["control/1.png", "test/2.png"], [("control", ""), ("test", "")]),
        (["a/1.png", "b/2.png", ".x/3.png", "a/._1.png", "__MACOSX/a/1"], [("a", ""), ("b", "")]),
    ],
)  # fmt: skip
def test_layouts(names, expected, zipped):
    root = tree(*names)
    (root / "empty").mkdir()
    for name in ("Thumbs.db", "notes.txt", ".DS_Store", "README"):
        (root / names[0]).with_name(name).write_text("no image")
    data = load_images(shutil.make_archive("set", "zip", root) if zipped else root)
    assert [row[1:] for row in described(data)] == expected and len(data.classes) == 2


def test_a_link_in_a_circle_is_followed_once():
    root = tree("a/1.png", "b/2.png")
    (root / "a" / "again").symlink_to(root.absolute())
    assert len(load_images(root)) == 2


def test_sources_that_cannot_be_read_say_why():
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        load_images("nowhere")
    with pytest.raises(ValueError, match="no two class folders"):
        load_images(tree("only/1.png"))
    with zipfile.ZipFile("bomb.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a/1.png", bytes(270 * 2**20))
    with pytest.raises(ValueError, match="limit of 100 times"):
        load_images("bomb.zip")
    Path("cut.zip").write_bytes(Path("bomb.zip").read_bytes()[:999])
    with pytest.raises(ValueError, match="not a whole zip"):
        load_images("cut.zip")


CLEAN = "path,label,patient,split\nx/é 1.png,Côvid,p1,train\nx/2.png,NA,,test\n"
MANIFESTS = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 and tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "semicolons": ("sep=;\r\n" + CLEAN.replace(",", ";").replace("\n", "\r\n")).encode(),
    "stray bytes": CLEAN.encode().replace(b"train", b"train,\x93,\0"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "header": CLEAN.replace("path,label,patient", " File Name ,LABEL, Patient ID").encode(),
    "title and blanks": ("Scans, 2020,,\n,,,\n" + CLEAN.replace("\n", ",\n,,,\n\n")).encode(),
    "backslashes": CLEAN.replace("/", "\\").encode(),
    "quoted": CLEAN.replace("x/2.png,NA", '"x/2.png", "NA"').encode(),
}


@pytest.mark.parametrize("form", MANIFESTS)
def test_a_manifest_reads_the_same_however_it_was_saved(form):
    (tree("x/é 1.png", "x/2.png") / "list.csv").write_bytes(MANIFESTS[form])
    data = load_images("set/list.csv")
    assert described(data) == [("é 1.png", "Côvid", "train"), ("2.png", "NA", "test")]
    assert data.patients == ["p1", ""]


def test_naming_columns_filtering_rows_and_merging_labels():
    rows = "scan,dx,view\n1.png,flu,PA\n2.png,COVID-19,AP supine\n3.png,none,L\n4.png,[x],pa\n"
    Path("list.csv").write_text(rows)
    data = load_images(
        "list.csv", image_root=tree("1.png", "2.png", "4.png"), where={"view": ["PA", "AP*"]},
        columns={"path": "scan", "label": "dx"}, merge={"*covid*": "COVID", "[x]": "flu"},
    )  # fmt: skip
    assert [row[:2] for row in described(data)] == [
        ("1.png", "flu"),
        ("2.png", "COVID"),
        ("4.png", "flu"),
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("scan,label\nlost,a", {}, "no column 'path'; it has .*scan"),
        (CLEAN, {"columns": {"patient": "who"}}, "no column 'who'"),
        (CLEAN, {"where": {"view": "PA"}}, "no column 'view'"),
        (CLEAN, {"where": {"split": "val"}}, "no rows that match"),
        (CLEAN, {"merge": {"covid": "x"}}, "merge has 'covid'"),
        ("path,label,split\n1.png,a,holdout", {}, "line 2: split 'holdout'"),
        ("path,label\n1.png,a\n2.png,A", {}, "differ only in case"),
        ("path,label\n1.png,\n9.png,a\n2.png,a", {}, "(?s)1.png: has no label.*9.png: missing"),
        ("", {}, "no column"),
    ],
)
def test_a_faulty_manifest_is_explained(text, options, message):
    (tree("1.png", "2.png") / "list.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_images("set/list.csv", **options)


@pytest.mark.parametrize("name", ["metadata.csv", "metadata-june-2020.csv"])
def test_the_ieee8023_manifests(real_data, name):
    path = real_data / "ieee8023" / name
    with pytest.raises(ValueError, match="missing"):
        load_images(path)
    merge = {"*COVID-19*": "COVID", "*": "other"}
    data = load_images(path, where={"view": ["PA", "AP*"]}, merge=merge, skip_unreadable=True)
    assert data.classes == ["COVID", "other"] and len(data) > 20 and all(data.patients)
    assert not any("-L." in each for each in data.paths)


class TestDownload:
    @pytest.fixture
    def site(self, tmp_path, monkeypatch):
        for label in ("COVID", "NonCOVID"):
            (tmp_path / "site" / "Data-split" / label).mkdir(parents=True)
            for seed, split in enumerate(("train", "val", "test")):
                save(tmp_path / label / "any" / "where" / f"{split}%0.png", texture(seed))
                listed = tmp_path / "site" / "Data-split" / label / f"{split}CT_{label}.txt"
                listed.write_bytes(f"{split}%0.png\r\n".encode())
            shutil.make_archive(f"site/Images-processed/CT_{label}", "zip", label)

        class Handler(http.server.SimpleHTTPRequestHandler):
            def copyfile(self, source, output):
                cut = server.cut and self.path.endswith("CT_NonCOVID.zip")
                output.write(source.read(100 if cut else -1))

            def log_message(self, *args):
                server.asked[self.path.rpartition("/")[2]] += 1

        handler = functools.partial(Handler, directory=tmp_path / "site")
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
            server.cut, server.asked = False, Counter()
            threading.Thread(target=server.serve_forever, daemon=True).start()
            monkeypatch.setenv("CTBADE_COVID_CT_URL", f"http://127.0.0.1:{server.server_port}")
            yield server
            server.shutdown()

    def test_a_broken_download_leaves_whole_files_only_and_is_finished_later(self, site, capsys):
        site.cut = True
        with pytest.raises(ValueError, match=r"cannot download .*CT_NonCOVID.zip"):
            load_images("covid-ct")
        assert [path.name for path in cache_folder().rglob("*.zip")] == ["CT_COVID.zip"]
        site.cut = False
        for _ in range(2):
            assert load_images("covid-ct").splits == ["train", "val", "test"] * 2
        assert (site.asked["CT_COVID.zip"], site.asked["CT_NonCOVID.zip"]) == (1, 2)
        assert "100%" in capsys.readouterr().err

    def test_an_archive_that_lacks_a_listed_image_is_refused(self, site):
        Path("site/Data-split/COVID/valCT_COVID.txt").write_text("absent.png")
        with pytest.raises(ValueError, match=r"absent\.png"):
            load_images("covid-ct")
        assert not (cache_folder() / "covid-ct").exists()

    def test_offline(self, monkeypatch):
        monkeypatch.setenv("CTBADE_COVID_CT_URL", f"http://127.0.0.1:{free_port()}")
        with pytest.raises(ValueError, match="If you are offline"):
            load_images("covid-ct")
