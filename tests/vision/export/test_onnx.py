"""The ONNX file under onnxruntime."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from ctbade_tune.cli import main
from ctbade_tune.vision import load_model
from ctbade_tune.vision.export import onnx_model
from tests.helpers import FIXTURES, ROOT
from tests.vision.classifiers import (
    PICTURES,
    Branching,
    ByLength,
    Random,
    classifier,
    own_backbone,
)
from tests.vision.models.test_backbones import tiny_convnext


def check(model, file):
    """Gives the file's metadata."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, images = onnxruntime.InferenceSession(file, options), model.preprocess(PICTURES)
    for batch in (images[:1], images, images.repeat(15, axis=0)):
        [found] = session.run(None, {"images": batch})
        assert found == pytest.approx(model.predict_proba(batch), abs=1e-5)
    assert np.ptp(found[:, 0]) > 1e-4
    onnx.checker.check_model(file, full_check=True)
    assert str(ROOT).encode() not in Path(file).read_bytes()
    return {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}


def test_the_command_writes_one_file_for_an_ensemble(capfd):
    model = classifier(classes=["a", "b", 'ü"c'], channels=3)
    model = replace(model, decision=replace(model.decision, shares=(0.7, 0.2, 0.1)))
    expected = {"classes": model.classes, "shares": [0.7, 0.2, 0.1], "threshold": None}
    model.save("run/model")
    assert main(["export", "run", "--onnx", "out/model.onnx"]) == 0
    assert [path.name for path in Path("out").iterdir()] == ["model.onnx"]
    assert check(model, "out/model.onnx").items() >= expected.items()
    printed = capfd.readouterr()
    assert "(N, 21, 21, 3)" in printed.out and not printed.err


@pytest.mark.parametrize("source", [tiny_convnext, lambda: own_backbone(ByLength)])
def test_an_ensemble_on_a_backbone(source):
    model = classifier(source(), dropped=(0, 0.25))
    check(model, model.export_onnx("model.onnx"))


def test_a_model_of_the_first_release():
    model = load_model(FIXTURES / "model-format-1")
    stored = check(model, model.export_onnx("model.onnx"))
    assert (stored["positive"], stored["threshold"]) == ("sick", 0.4)


class TwoFaced(torch.nn.Module):
    def forward(self, features):
        return features + 5 if torch.compiler.is_compiling() else features


@pytest.mark.parametrize(
    ("odd", "message"),
    [(Branching, "must not branch"), (Random, "differently each time"), (TwoFaced, "not kept")],
)
def test_a_file_that_would_answer_otherwise_is_not_kept(odd, message):
    Path("model.onnx").write_text("an earlier one")
    with pytest.raises(ValueError, match=message):
        classifier(own_backbone(odd), dropped=[0]).export_onnx("model.onnx")
    assert [path.read_text() for path in Path().iterdir()] == ["an earlier one"]


def test_each_refusal_names_its_cure(monkeypatch, capsys):
    def refusal(folder, file="model.onnx"):
        assert main(["export", folder, "--onnx", file]) == 1
        return capsys.readouterr().err

    classifier(dropped=[0]).save("scratch")
    classifier(own_backbone()).save("own")
    assert "--backbone" in refusal("own") and "holds no model" in refusal("nowhere")
    assert "name a file" in refusal("scratch", "own")
    assert "name a file" in refusal("scratch", "scratch/weights.pt")
    monkeypatch.setattr(onnx_model, "_MOST_WEIGHTS", 100)
    assert "--single" in refusal("scratch")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert "pip install '.[onnx]'" in refusal("scratch")
