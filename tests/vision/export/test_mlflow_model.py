"""The MLflow model in a process that has the package."""

import base64
import io
import pickle
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from importlib.machinery import PathFinder
from pathlib import Path

import mlflow
import nibabel
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from pydicom import examples

from ctbade_tune.vision import load_model
from ctbade_tune.vision.export import bundle
from ctbade_tune.vision.export.mlflow_model import export
from tests.vision.classifiers import (
    PICTURES,
    Branching,
    ByLength,
    Random,
    classifier,
    own_backbone,
)
from tests.vision.images import save


def exported(model, folder="model", **config):
    export(model, Path(folder))
    return mlflow.pyfunc.load_model(str(folder), model_config=config or None)


def encoded(path):
    return base64.b64encode(Path(path).read_bytes()).decode()


@pytest.fixture(scope="module")
def model():
    return classifier()


@pytest.fixture(scope="module")
def loaded(model, tmp_path_factory):
    return exported(model, tmp_path_factory.mktemp("exported") / "model")


@pytest.fixture
def paths():
    return [str(save(Path(f"images/{at}.png"), pixels)) for at, pixels in enumerate(PICTURES)]


FORMS = {
    "paths": lambda paths: paths,
    "path objects": lambda paths: tuple(map(Path, paths)),
    "an array of paths": np.array,
    "a series": lambda paths: pd.Series(paths, index=range(9, 4, -1)),
    "a first column": lambda paths: pd.DataFrame({"file": paths, "image": range(5)}),
    "the signature's column": lambda paths: pd.DataFrame({"id": list("abcde"), "image": paths}),
    "a dict": lambda paths: {"image": paths},
    "records": lambda paths: [{"image": path} for path in paths],
    "an array": lambda _: PICTURES,
    "channels first": lambda _: torch.from_numpy(PICTURES[:, None]),
    "nested lists": lambda _: PICTURES.tolist(),
    "a column of arrays": lambda _: pd.DataFrame({"image": list(PICTURES)}),
    "pillow": lambda _: [Image.fromarray(each).convert("RGBA") for each in PICTURES],
    "bytes": lambda paths: [Path(path).read_bytes() for path in paths],
    "base64": lambda paths: list(map(encoded, paths)),
    "in lines": lambda paths: [base64.encodebytes(Path(p).read_bytes()).decode() for p in paths],
    "for URLs": lambda paths: [
        base64.urlsafe_b64encode(Path(path).read_bytes()).decode().rstrip("=") for path in paths
    ],
    "data URLs": lambda paths: [f"data:image/png;base64,{encoded(path)}" for path in paths],
    "a mixture": lambda paths: [encoded(paths[0]), paths[1], PICTURES[2], *paths[3:]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_answer(model, loaded, paths, form):
    found = loaded.predict(FORMS[form](paths))
    assert list(found) == ["clear", "sick", "prediction"] and list(found.index) == [*range(5)]
    expected = model.predict_proba(paths)
    assert found[model.classes].to_numpy() == pytest.approx(expected, abs=1e-7)
    assert np.ptp(expected[:, 0]) > 1e-3


def test_one_input_or_none(loaded, paths):
    files = paths[0], Path(paths[0]), encoded(paths[0]), Path(paths[0]).read_bytes()
    for one in (*files, PICTURES[0], PICTURES[0][..., None].repeat(3, axis=2)):
        assert loaded.predict(one).equals(loaded.predict(paths[:1]))
    for none in ([], PICTURES[:0], pd.DataFrame()):
        assert loaded.predict(none).shape == (0, 3)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_sent_file_is_read_as_its_path_is(channels):
    model = classifier(channels=channels)
    model = replace(model, reading=replace(model.reading, window=(40, 400), patient=r"p(\d+)"))
    save(Path("p1.jpg"), PICTURES[:3].transpose(1, 2, 0), format="JPEG")
    save(Path("p2.png"), PICTURES[0].astype(np.uint16) * 16)
    examples.ct.save_as("p3.dcm")
    volume = PICTURES.transpose(1, 2, 0).astype(np.int16) * 5 - 1000
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), "p4.nii.gz")
    paths, loaded = ["p4.nii.gz", "p1.jpg", "p2.png", "p3.dcm", "p4.nii.gz"], exported(model)
    for given in (paths, list(map(encoded, paths))):
        assert loaded.predict(given).to_numpy() == pytest.approx(model.predict_proba(paths))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ("images/gone.png", "input 1 .*'images/gone.png' is missing"),
        ("images/abcdefghi", "input 1 .* is missing"),
        ("", "input 1 .* is missing"),
        ("images", "is a folder"),
        ("data:image/png;base64,AAAA", "input 1: not a PNG"),
        (b"\x89PNG\r\n\x1a\n cut off", "input 1: not a PNG"),
        (None, "input 1 .* give a path"),
        ([[0.5]], "input 1 .* whole numbers"),
    ],
)
def test_a_bad_input_is_named(loaded, paths, bad, message):
    with pytest.raises(ValueError, match=message):
        loaded.predict([paths[0], bad])


def test_the_class_is_decided_by_the_stored_threshold(model, loaded):
    found = loaded.predict(PICTURES)
    assert set(found.idxmax(axis=1)) == {"clear"}
    assert list(found["prediction"]) == model.predict(PICTURES) == ["sick"] * 5


def test_the_signature_names_the_columns_whatever_the_classes_are_called():
    classes = ["prediction", "prediction_", "ü: {a}"]
    loaded = exported(classifier(classes=classes))
    found, signature = loaded.predict(loaded.input_example), loaded.metadata.signature
    assert list(found) == signature.outputs.input_names() == [*classes, "prediction__"]
    assert found.to_numpy().sum() == pytest.approx(1)
    assert signature.inputs.input_names() == ["image"]


@pytest.mark.parametrize(
    "program",
    [
        "table.to_numpy()",
        "table.values.argmax(1)",
        "np.asarray(table)",
        "np.argmax(table, axis=1)",
        "np.log(table)",
        "table.idxmax(axis=1)",
        "table.max(axis=1)",
        "table.mean()",
        "table > 0.5",
        "(table + table) / 2",
        "table.iloc[:, 1]",
        "table.loc[0, 'sick']",
        "[row['sick'] for _, row in table.iterrows()]",
        "table.apply(lambda row: row['sick'], axis=1)",
    ],
)
def test_a_program_for_the_table_of_probabilities_still_works(model, loaded, program):
    released = pd.DataFrame(model.predict_proba(PICTURES), columns=model.classes)
    now, then = (
        eval(program, {"np": np, "table": t}) for t in (loaded.predict(PICTURES), released)
    )
    assert np.array_equal(now, then)


def test_the_table_does_all_that_a_plain_one_does(loaded):
    table = loaded.predict(PICTURES)
    plain, numbers = pd.DataFrame(table), pd.DataFrame(table.iloc[:, :2])

    def outcome(frame, name):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            found = getattr(frame, name)
            found = found() if callable(found) else found
            return repr(found) if isinstance(found, pd.DataFrame | pd.Series | np.ndarray) else ""

    drawing = {"plot", "hist", "boxplot", "sample", "to_clipboard", "info"}
    for name in sorted({name for name in dir(plain) if name[0] != "_"} - drawing):
        expected = outcome(plain, name), outcome(numbers, name)
        assert expected[0] is None or outcome(table, name) in set(expected) - {None}, name
    assert pickle.loads(pickle.dumps(table)).equals(plain) and b"ctbade" not in pickle.dumps(table)
    assert pd.read_csv(io.StringIO(table.to_csv(index=False))).shape == (5, 3)


def test_the_decided_class_can_be_left_out(model):
    found = exported(model, prediction=False).predict(PICTURES)
    assert type(found) is pd.DataFrame and list(found) == model.classes


def test_paths_can_be_kept_to_one_folder(model, paths):
    outside = save(Path("outside.png"), PICTURES[0]).absolute()
    Path("images/link.png").symlink_to(outside)
    loaded = exported(model, image_root="images")
    assert len(loaded.predict(["0.png", Path(paths[1]).absolute(), encoded(outside)])) == 3
    for path in (outside, "../outside.png", "link.png", "gone.png"):
        with pytest.raises(ValueError, match="missing below image_root"):
            loaded.predict([path])


def test_the_bundled_code_leaves_the_installed_package_and_the_host_alone():
    def host():
        ours = {name: m for name, m in sys.modules.items() if name.startswith("ctbade_tune")}
        return ours, torch.get_rng_state().tolist(), torch.is_grad_enabled(), mlflow.active_run()

    model = classifier(own_backbone())
    before = host()
    loaded = exported(model)
    loaded.predict(PICTURES)
    assert host() == before and not loaded.loader_module.startswith("ctbade_tune")
    assert PathFinder.find_spec("ctbade_tune", [sys.path[0]]) is None
    assert Path(sys.path[0]).parent == Path("model").absolute()


def test_the_same_model_gives_the_same_files_even_in_a_uv_project():
    def files(folder):
        exported(classifier(own_backbone()), folder).predict(PICTURES)
        found = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.name: path.read_bytes() for path in found if path.name != "MLmodel"}

    first = files("first")
    Path("uv.lock").touch(), Path("pyproject.toml").touch()
    assert files("second") == first and "trunk.pt2" in first
    assert not any(__file__.rpartition("/")[0].encode() in content for content in first.values())


def test_a_backbone_that_fixes_its_batch_size_is_traced():
    model = classifier(own_backbone(ByLength))
    found = exported(model).predict(PICTURES).to_numpy()
    assert found == pytest.approx(model.predict_proba(PICTURES), abs=1e-6)


@pytest.mark.parametrize("odd", [Branching, Random])
def test_a_backbone_that_cannot_be_traced_loses_nothing(odd, caplog, capfd):
    own = own_backbone(odd)
    with pytest.raises(ValueError, match=r"holds no graph.*model_config"):
        exported(classifier(own))
    assert "cannot be traced" in caplog.text and "def forward" not in capfd.readouterr().err
    assert len(load_model("model", backbone=own).predict(PICTURES)) == 5
    loaded = mlflow.pyfunc.load_model("model", model_config={"backbone": own})
    assert len(loaded.predict(PICTURES)) == 5


def test_only_mlflow_reads_the_graphs_and_it_falls_back_on_the_backbones_file():
    Path("own.py").write_text("from tests.vision.classifiers import own_backbone")
    model = classifier("own.py:own_backbone")
    export(model, Path("model"))
    with pytest.raises(ValueError, match="give it again"):
        load_model("model")
    Path("model/traced/trunk.pt2").write_bytes(b"of another torch")
    found = mlflow.pyfunc.load_model("model").predict(PICTURES).to_numpy()
    assert found == pytest.approx(model.predict_proba(PICTURES))
    Path("own.py").unlink()
    with pytest.raises(ValueError, match=r"needs the torch of requirements\.txt"):
        mlflow.pyfunc.load_model("model")


@pytest.mark.parametrize("built", ["2.6.0", "2.6.0+cu124", "2.6.0a0+df5bbc0", "2.6.0.dev20250101"])
def test_requirements_name_versions_that_an_index_has(monkeypatch, built):
    monkeypatch.setattr(bundle, "version", lambda name: built)
    assert "torch==2.6.0" in bundle.requirements()
