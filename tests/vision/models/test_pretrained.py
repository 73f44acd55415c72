"""Backbones of timm and transformers: by name, from a folder, and as modules."""

import json
import shutil
import zipfile
from pathlib import Path

import mlflow
import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from torch import nn

from ctbade_tune import StudyError
from ctbade_tune.classifier.gradcam import grad_cam
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.members import Member
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.networks import pooled
from ctbade_tune.vision.models.pretrained.libraries import Features
from tests.helpers import FIXTURES, free_port, quiet_tune, script
from tests.vision.libraries import CUT_ANEW, SIZE, TIMM, TRANSFORMERS, channels_last, saved, tiny
from tests.vision.models.test_backbones import in_study_of

PIXELS = np.random.default_rng(0).integers(256, size=(3, SIZE, SIZE, 3), dtype=np.uint8)
IMAGES = torch.from_numpy(PIXELS).permute(0, 3, 1, 2) / 255


def model_on(backbone):
    params = {"kind": "finetune", "backbone": "net", "dropout": 0.0, "mirror": False}
    member = Member(KINDS["finetune"], params, dict(backbone.network(2, params).state_dict()))
    return Classifier(["a", "b"], SIZE, 3, [member], {"net": backbone})


@pytest.mark.parametrize("name", [*TIMM, *(n for n in TRANSFORMERS if "siglip" not in n)])
def test_a_family_has_stages_that_give_its_own_features_and_a_model_needs_no_files(name):
    original = saved(name, "net")
    backbone = Backbone("net", SIZE)
    with torch.no_grad():
        theirs = Features(original)(backbone.stages[0](IMAGES))
        ours = backbone.stages(IMAGES)
    if theirs.ndim == 3:
        cells = ours.shape[2] * ours.shape[3]
        token = [theirs[:, 0]] * (theirs.shape[1] > cells)
        expected = torch.cat([theirs[:, -cells:].mean(1), *token], 1)
    else:
        expected = theirs.mean((1, 2) if "swin" in name else (2, 3))
    assert torch.allclose(pooled(ours), expected, atol=1e-4) and len(backbone.stages) >= 5
    held = sum(weight.numel() for weight in backbone.stages.parameters())
    assert held <= sum(weight.numel() for weight in original.parameters())

    model = model_on(backbone)
    model.save("model")
    shutil.rmtree("net")
    assert load_model("model").predict_proba(PIXELS) == pytest.approx(model.predict_proba(PIXELS))
    heat = np.maximum(*(grad_cam(model, PIXELS, np.eye(2)[[label] * 3] - 0.5) for label in (0, 1)))
    assert heat.max() == pytest.approx(1) and heat.std() > 0.01


def test_a_timm_module_has_its_stages_its_statistics_and_no_head():
    backbone = Backbone(tiny("test_resnet"), SIZE)
    assert backbone.cut_at(0.5) > 2 and backbone.stages[0].mean.ravel().tolist() == [0.5] * 3
    assert backbone.stages(IMAGES).shape[1] == tiny("test_resnet").num_features


def test_a_models_classifier_and_text_half_are_left_out():
    vision = TRANSFORMERS["vit"]
    text = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    clip = transformers.CLIPModel(transformers.CLIPConfig(text_config=text, vision_config=vision))
    clip.save_pretrained("clip")
    model_on(Backbone("clip", SIZE)).save("model")
    assert load_model("model").backbones["net"].stages(IMAGES).shape == (3, 16, 8, 8)
    labelled = transformers.ViTForImageClassification(transformers.ViTConfig(**vision))
    assert Backbone(labelled, SIZE).stages(IMAGES).shape == (3, 16, 8, 8)


def test_channels_that_come_last_are_the_features():
    assert pooled(Backbone(channels_last(), SIZE).stages(IMAGES)).shape == (3, 12)


@pytest.mark.parametrize(
    "processor",
    [
        lambda: transformers.ViTImageProcessor(image_mean=[0.1, 0.2, 0.3], image_std=[1, 2, 3]),
        lambda: transformers.MobileViTImageProcessor(do_center_crop=False),  # blue comes first
    ],
)
def test_pixels_are_what_its_own_processor_makes(processor):
    saved("resnet", "net")
    processor().save_pretrained("net")
    made = processor()([Image.fromarray(p) for p in PIXELS], do_resize=False, return_tensors="pt")
    assert torch.allclose(Backbone("net", SIZE).stages[0](IMAGES), made["pixel_values"], atol=1e-5)


def test_without_a_processor_it_says_what_it_assumes(caplog):
    saved("resnet", "net")
    Backbone("net", SIZE)
    assert "ImageNet's mean and deviation" in caplog.text


@pytest.mark.parametrize(("name", "grey"), [("vit", "num_channels"), ("test_vit", "in_chans")])
def test_a_network_of_one_channel_takes_grey_and_colour(name, grey):
    saved(name, "net", **{grey: 1})
    model_on(Backbone("net", SIZE)).save("model")
    stages, plain = load_model("model").backbones["net"].stages, IMAGES[:, :1]
    assert torch.allclose(stages(plain), stages(plain.expand(-1, 3, -1, -1)), atol=1e-4)


def edit(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


def test_pickles_and_a_models_own_code_never_run():
    torch.save(saved("resnet", "net").state_dict(), "net/pytorch_model.bin")
    Path("net/own.py").write_text("open('ran', 'w')")
    edit("net/config.json", model_type="own", auto_map={"AutoModel": "own.Model"})
    with pytest.raises(ValueError, match="their own code are not run"):
        Backbone("net", SIZE)
    Path("net/model.safetensors").unlink()
    with pytest.raises(ValueError, match=r"has no model\.safetensors"):
        Backbone("net", SIZE)
    assert not Path("ran").exists()


def test_a_file_that_lacks_weights_is_refused():
    saved("vit", "net")
    edit("net/config.json", num_hidden_layers=4)
    with pytest.raises(ValueError, match="lacks weights"):
        Backbone("net", SIZE)


@pytest.mark.parametrize("cut_off", ["HF_HUB_OFFLINE", "HF_ENDPOINT"])
def test_without_the_hub_it_says_so_and_names_the_ways_on(cut_off, monkeypatch, tmp_path):
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setenv(cut_off, f"http://127.0.0.1:{free_port()}" if "END" in cut_off else "1")
    code = """
        from ctbade_tune.vision.models.pretrained.hub import folder_of
        folder_of("timm/resnet18.a1_in1k")
    """
    with script(code) as process:
        assert process.wait(60) == 1 and "--backbone none" in process.output()


def test_the_published_resnet_gives_timms_own_features():
    try:
        backbone = Backbone("timm/resnet18.a1_in1k", SIZE)
    except ValueError as error:
        if "cannot download" not in str(error):
            raise
        pytest.skip(str(error))
    original = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=0)
    mean, std = (torch.tensor(original.pretrained_cfg[k]).view(3, 1, 1) for k in ("mean", "std"))
    expected = original.eval()((IMAGES - mean) / std)
    assert torch.allclose(pooled(backbone.stages(IMAGES)), expected, atol=1e-4)


def test_a_study_trains_it_in_a_worker_exports_it_and_knows_its_weights():
    def trainer():
        return ImageTrainer(draw_phantoms(60, SIZE), backbone=Path("net"), max_epochs=1)

    saved("vit", "net")
    before = Backbone("net", SIZE).stages
    quiet_tune(trainer(), None, n_trials=1, run_dir="run", n_workers=1)
    saved("vit", "net", initializer_range=0.5)
    with pytest.raises(StudyError, match="the backbone was"):
        quiet_tune(trainer(), None, n_trials=2, run_dir="run")
    shutil.rmtree("net")
    model = load_model("run")
    same = [
        all(map(torch.equal, old.parameters(), new.parameters()))
        for old, new in zip(before, model.networks[0].stages, strict=True)
    ]
    assert same == [True, True, True, False, False]
    served = mlflow.pyfunc.load_model("run/model").predict(PIXELS)[model.classes].to_numpy()
    assert served == pytest.approx(model.predict_proba(PIXELS), abs=1e-5)
    assert "transformers==" in Path("run/model/requirements.txt").read_text()


def test_a_network_with_a_stem_of_its_own_goes_to_onnx():
    saved("test_vit", "net")
    # The file is kept only if it gives the model's answers.
    assert model_on(Backbone("net", SIZE)).export_onnx("model.onnx").exists()


def test_none_is_from_scratch():
    assert "depth" in ImageTrainer(draw_phantoms(40, 8), backbone="none").space


def test_a_block_that_adds_in_place_is_not_taken_apart():
    stages = Backbone(tiny("test_resnet"), SIZE).stages
    assert all(sum(isinstance(m, nn.Conv2d) for m in stage.modules()) > 1 for stage in stages[-3:])


@pytest.fixture
def stored():
    with zipfile.ZipFile(FIXTURES / "backbone-rules-2-and-3.zip") as archive:
        archive.extractall()
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("name", CUT_ANEW)
def test_what_the_second_rules_made_of_a_module_stays(stored, name):
    found = load_model(name, backbone=CUT_ANEW[name]()).predict_proba(PIXELS)
    assert found == pytest.approx(np.array(stored[name]["probabilities"]), abs=1e-5)
    resumed = in_study_of(stored[name]["digest"], today := Backbone(CUT_ANEW[name](), SIZE))
    assert (today.rules, resumed.rules) == (4, 2)


@pytest.mark.parametrize("name", ["test_vit", "vit"])
def test_model_format_4_gives_the_same_probabilities(stored, name):
    found = load_model(name).predict_proba(PIXELS)
    assert found == pytest.approx(np.array(stored[name]["probabilities"]), abs=1e-5)
