"""The MLflow model in an environment that lacks this package, the checkout and the backbone."""

import base64
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import urllib.error
import urllib.request
import venv
from contextlib import ExitStack, chdir
from importlib.metadata import packages_distributions
from pathlib import Path

import mlflow
import numpy as np
import pytest
from pydicom import examples

from ctbade_tune.vision.export.mlflow_model import export
from tests.helpers import answers, free_port, started, wait_until
from tests.vision.classifiers import PICTURES, classifier, own_backbone
from tests.vision.images import save

LAYERS = """
from torch import nn

class Gate(nn.Module):
    def forward(self, features):
        return features * features.mean((2, 3), keepdim=True).sigmoid()
"""
BACKBONE = """
from layers_that_go import Gate
from tests.vision.classifiers import own_backbone

def make():
    return own_backbone(Gate)
"""
ELSEWHERE = """
import json, sys, types, mlflow

found = {}
for kind in sys.argv[1:]:
    table = mlflow.pyfunc.load_model(kind).predict(["0.png", "ct.dcm"])
    found[kind] = table.to_numpy().tolist()
ours = [module for name, module in sys.modules.items() if name.startswith("ctbade_model_")]
used = {
    each.__name__ if isinstance(each, types.ModuleType) else getattr(each, "__module__", None)
    for module in ours for name, each in vars(module).items() if not name.startswith("__")
}
print(json.dumps([found, [name.partition(".")[0] for name in used if name]]))
"""


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """A folder with images, and a venv that has our libraries but not our editable install."""
    folder = tmp_path_factory.mktemp("elsewhere")
    venv.create(folder / "venv", symlinks=True)
    [site] = folder.glob("venv/lib/*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    uvicorn = folder / "venv/bin/uvicorn"
    uvicorn.write_text(f'#!/bin/sh\nexec "{folder}/venv/bin/python" -m uvicorn "$@"\n')
    uvicorn.chmod(0o755)
    for at, pixels in enumerate(PICTURES):
        save(folder / f"{at}.png", pixels)
    examples.ct.save_as(folder / "ct.dcm")
    assert "No module named 'ctbade_tune'" in run(folder, "-c", "import ctbade_tune").stderr
    return folder


def environment(place):
    return {"PYTHONPATH": "", "PATH": f"{place}/venv/bin{os.pathsep}{os.defpath}"}


def run(place, *arguments):
    command = [place / "venv/bin/python", *arguments]
    return subprocess.run(
        command, cwd=place, env=os.environ | environment(place), capture_output=True, text=True
    )


@pytest.fixture(scope="module")
def model(place, empty_store):
    """On a backbone whose file and package are gone; version 1 of "scans" in the registry."""
    source, uri = place / "source", f"sqlite:///{place}/mlflow.db"
    source.mkdir()
    (source / "layers_that_go.py").write_text(LAYERS)
    (source / "own.py").write_text(BACKBONE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(source)
        model = classifier(f"{source}/own.py:make")
        export(model, source / "model")
    del sys.modules["layers_that_go"]
    (place / "mlflow.db").write_bytes(empty_store)
    client = mlflow.MlflowClient(uri, uri)
    client.create_registered_model("scans")
    client.create_model_version("scans", shutil.move(source / "model", str(place / "artifacts")))
    shutil.rmtree(source)
    return model


@pytest.fixture(scope="module")
def post(place, model):
    port = free_port()
    command = f"mlflow models serve -m models:/scans/1 --env-manager local -h 127.0.0.1 -p {port}"
    variables = environment(place) | {"MLFLOW_TRACKING_URI": f"sqlite:///{place}/mlflow.db"}
    python = str(place / "venv/bin/python")
    arguments = [python, "-m", *command.split()]
    become = f"import os; os.execve({python!r}, {arguments}, os.environ | {variables})"

    def post(body, kind="application/json"):
        data = body if isinstance(body, str) else json.dumps(body)
        url, headers = f"http://127.0.0.1:{port}/invocations", {"Content-Type": kind}
        with urllib.request.urlopen(urllib.request.Request(url, data.encode(), headers)) as reply:
            return json.load(reply)["predictions"]

    with ExitStack() as stack:
        with chdir(place):
            server = stack.enter_context(started("-c", become))
        wait_until(lambda: answers(port) or server.poll() is not None)
        assert answers(port), server.output()
        yield post


@pytest.mark.parametrize("key", ["inputs", "instances", "dataframe_split", "dataframe_records"])
@pytest.mark.parametrize("form", ["paths", "base64", "data URLs", "arrays"])
def test_a_real_server_answers(place, model, post, key, form):
    paths = [place / f"{at}.png" for at in range(5)]
    texts = [base64.b64encode(path.read_bytes()).decode() for path in paths]
    images = {
        "paths": list(map(str, paths)),
        "base64": texts,
        "data URLs": [f"data:image/png;base64,{text}" for text in texts],
        "arrays": PICTURES.tolist(),
    }[form]
    records = [{"image": each} for each in images]
    bodies = {
        "inputs": [images, {"image": images}],
        "instances": [images, records],
        "dataframe_split": [{"columns": ["any"], "data": [[each] for each in images]}],
        "dataframe_records": [records],
    }[key]
    for body in bodies:
        rows = post({key: body})
        found = np.array([[row[name] for name in model.classes] for row in rows])
        assert found == pytest.approx(model.predict_proba(paths), abs=1e-6)
        assert [row["prediction"] for row in rows] == model.predict(paths)


def test_it_takes_csv_and_its_own_example_and_names_a_bad_input(place, model, post):
    [row] = post(f"image\n{place}/ct.dcm\n", "text/csv")
    assert row["sick"] == pytest.approx(model.predict_proba(place / "ct.dcm")[0, 1], abs=1e-6)
    assert len(post(next(place.rglob("serving_input_example.json")).read_text())) == 1
    with pytest.raises(urllib.error.HTTPError) as refusal:
        post({"inputs": ["gone.png"]})
    assert refusal.value.code == 400 and b"'gone.png' is missing" in refusal.value.read()


def test_every_kind_of_model_loads_there_with_its_requirements_alone(place):
    sources = {"scratch": None, "named": "mobilenet_v3_small", "module": own_backbone()}
    models = {kind: classifier(source, dropped=(0, 0.25)) for kind, source in sources.items()}
    for kind, model in models.items():
        export(model, place / kind)
    done = run(place, "-c", ELSEWHERE, *models)
    assert done.returncode == 0, done.stderr
    found, imported = json.loads(done.stdout)
    for kind, model in models.items():
        expected = model.predict_proba([place / "0.png", place / "ct.dcm"])
        assert np.array(found[kind]) == pytest.approx(expected, abs=1e-6)

    def required(kind):
        lines = Path(place, kind, "requirements.txt").read_text().split()
        return {line.partition("==")[0] for line in lines}

    providers = packages_distributions()
    needed = {providers[name][0].lower() for name in imported if name in providers}
    assert {"torch", "pillow"} <= needed <= required("scratch")
    assert {"torchvision", "pydicom", "imagecodecs", "nibabel"} <= required("named")
