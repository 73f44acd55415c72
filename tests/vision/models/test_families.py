"""Our features against each library's own, and against what version 3 of the rules stored."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import transformers

from ctbade_tune import Choice
from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.compat.backbone_rules import as_it_began
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.linear_kernels import OneDnnLinear
from ctbade_tune.vision.models.pretrained import hub
from ctbade_tune.vision.versions import backbone_rules
from tests.helpers import FIXTURES, quiet_tune
from tests.vision.libraries import (
    ALL_TIMM,
    ALL_TRANSFORMERS,
    FIXED_VIT,
    SIZE,
    saved,
    tiny,
    with_logits,
)

OTHER_SIZE = 64
PIXELS = (np.arange(3 * SIZE * SIZE).reshape(3, SIZE, SIZE) ** 2 // 50 % 256).astype(np.uint8)


def images(size):
    return torch.rand(2, 3, size, size, generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def features(backbone):
    output = backbone.stages(images(backbone.size))
    return output.mean((2, 3)) if output.ndim == 4 else output


@torch.no_grad()
def features_of_library(name, folder, pixels):
    """A ViT's are the mean of its patches beside its class token, unless it pools by attention."""
    size = pixels.shape[2]
    if name in ALL_TIMM:
        sized = {"img_size": size} if "img_size" in ALL_TIMM[name] else {}
        model = timm.create_model(f"local-dir:{folder}", pretrained=True, num_classes=0, **sized)
        if "siglip" in name or "swin" in name:
            return model.eval()(pixels)
        last, cells = model.eval().forward_features(pixels), (size // 8) ** 2
    else:
        unmasked = {"mask_ratio": 0.0} if name == "vit_mae" else {}
        model = transformers.AutoModel.from_pretrained(folder, use_kernels=False, **unmasked)
        resized = {"interpolate_pos_encoding": True} if hasattr(model.config, "patch_size") else {}
        output = model(pixel_values=pixels, **resized)
        if "siglip" in name or "swin" in name:
            return output.pooler_output
        last, cells = output.last_hidden_state, (size // 4) ** 2
    if last.ndim == 4:
        return last.mean((2, 3))
    return torch.cat([last[:, -cells:].mean(1), last[:, 0]], 1)


@pytest.mark.parametrize("name", [*ALL_TIMM, *ALL_TRANSFORMERS])
def test_features_are_the_librarys_own_at_the_backbones_size_and_at_another(name):
    original = saved(name, "net")
    backbone = Backbone("net", SIZE)
    blueprint = json.loads(json.dumps(backbone.blueprint))
    rebuilt = Backbone("gone", SIZE, download=False, blueprint=blueprint)
    for size in SIZE, OTHER_SIZE:
        sized = backbone.at(size)
        assert sized.size == size and len(sized.stages) >= 5
        expected = features_of_library(name, "net", sized.stages[0](images(size)))
        assert torch.allclose(features(sized), expected, atol=1e-4)
        rebuilt.at(size).stages.load_state_dict(sized.stages.state_dict())
        assert torch.allclose(features(rebuilt.at(size)), expected, atol=1e-4)
    held = sum(weight.numel() for weight in backbone.stages.parameters())
    assert held <= sum(weight.numel() for weight in original.parameters())


def test_another_size_starts_from_the_published_positions_and_needs_no_files():
    saved(FIXED_VIT, "net")
    small, direct = Backbone("net", 16), Backbone("net", OTHER_SIZE)
    Path("net").rename("moved")
    assert torch.allclose(features(small.at(OTHER_SIZE)), features(direct), atol=1e-6)


def test_a_timm_vit_that_is_given_as_a_module_takes_another_size():
    model = tiny(FIXED_VIT)
    backbone = Backbone(model, SIZE)
    sized = backbone.at(OTHER_SIZE)
    model.set_input_size(img_size=(OTHER_SIZE, OTHER_SIZE))
    expected = model.forward_features(sized.stages[0](images(OTHER_SIZE)))[:, 0]
    assert torch.allclose(features(sized)[:, 6:], expected, atol=1e-5)
    assert features(backbone).shape == (2, 12)


def test_a_whole_siglip_model_ends_in_its_attention_pooling_after_a_grid():
    text = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "vocab_size": 9}
    config = transformers.SiglipConfig(text_config=text, vision_config=ALL_TRANSFORMERS["vit"])
    (model := transformers.SiglipModel(config).eval()).save_pretrained("net")
    backbone = Backbone("net", 16)
    expected = model.vision_model(backbone.stages[0](images(16))).pooler_output
    assert torch.allclose(features(backbone), expected, atol=1e-5)
    assert backbone.stages[:-1](images(16)).shape == (2, 8, 4, 4)  # for Grad-CAM


@pytest.mark.skipif(not transformers.utils.is_kernels_available(), reason="it has no kernels")
@pytest.mark.parametrize("source", ["folder", "blueprint", "module"])
def test_training_never_asks_the_hub_for_kernels(source, monkeypatch):
    """On a GPU, transformers' `kernelize` fetches them whenever a model switches its mode."""
    saved("dinov2_with_registers", "net")
    module = transformers.AutoModel.from_pretrained("net")
    module.use_kernels = True
    blueprint = Backbone("net", SIZE).blueprint if source == "blueprint" else None
    backbone = Backbone(module if source == "module" else "net", SIZE, blueprint=blueprint)
    asked = []
    monkeypatch.setattr("transformers.modeling_utils.kernelize", lambda *a, **_: asked.append(a))
    backbone.network(2, {"dropout": 0.0}).train().eval()
    assert not asked
    module.train()
    assert asked  # the caller's own module is left as it was


# The fixture has a study of one trial on each of these, and one with "auto" on "vit_224".
STORED = {
    "swinv2": lambda: "swinv2",
    "siglip_vision_model": lambda: "siglip_vision_model",
    "vit_32": lambda: "vit_32",
    "resnet": lambda: "resnet",
    "logits": with_logits,
}


@pytest.fixture
def stored():
    with zipfile.ZipFile(FIXTURES / "backbone-rules-3.zip") as archive:
        archive.extractall()
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_what_the_third_rules_made_keeps_its_probabilities_and_resumes(stored, name):
    source, run = STORED[name](), f"runs/{name}"
    model = load_model(f"{run}/model", backbone=None if isinstance(source, str) else source)
    assert model.predict_proba(PIXELS) == pytest.approx(np.array(stored[name]["model"]), abs=1e-5)

    today = Backbone(source, SIZE)
    resumed = as_it_began(today, [stored[name]["digest"]])
    assert (today.rules, resumed.rules) == (4, 4 if name == "resnet" else 3)
    assert features(resumed).numpy() == pytest.approx(np.array(stored[name]["features"]), abs=1e-5)
    trainer = ImageTrainer(draw_phantoms(40, SIZE), backbone=source, max_epochs=1)
    trials = quiet_tune(trainer, None, n_trials=2, run_dir=run).trials
    assert [trial.state == "failed" for trial in trials] == [False, False]


def test_another_size_is_cut_by_the_backbones_own_rules(stored):
    vit, siglip = (Backbone(name, SIZE) for name in ("vit_32", "siglip_vision_model"))
    assert vit.at(OTHER_SIZE).size == OTHER_SIZE
    assert vit.under(backbone_rules(3)).at(OTHER_SIZE).size == SIZE
    earlier = siglip.under(backbone_rules(3)).at(OTHER_SIZE)
    assert (earlier.size, earlier.rules) == (OTHER_SIZE, 3)
    assert len(earlier.stages) == len(siglip.at(OTHER_SIZE).stages) - 1


def test_a_stored_head_on_a_timm_vit_still_ignores_its_resolution(stored):
    found = load_model("runs/auto/model").predict_proba(PIXELS)
    assert found == pytest.approx(np.array(stored["auto"]["model"]), rel=0.01, abs=0)


def test_a_stored_auto_study_on_a_timm_vit_resumes(stored, monkeypatch):
    def folders_only(name, folder_of=hub.folder_of):
        if not Path(name).is_dir():
            raise hub.HubUnavailable(f"cannot download {name} (no route); fetch it")
        return folder_of(name)

    monkeypatch.setattr(hub, "folder_of", folders_only)
    data = draw_phantoms(40, SIZE)
    trainer = ImageTrainer(data, backbone=["auto", "vit_224"], max_epochs=1, folds=2)
    trainer.space["resolution"] = Choice([112])
    assert len(quiet_tune(trainer, None, n_trials=2, run_dir="runs/auto").trials) == 2


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this torch lacks oneDNN")
def test_the_other_kernel_for_linear_layers_gives_the_same_numbers():
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(8, 5), torch.nn.Linear(5, 3, bias=False))
    tokens = torch.randn(2, 8, 20).transpose(1, 2)
    with torch.no_grad():
        usual = layers(tokens)
        with OneDnnLinear(), torch.profiler.profile() as profile:
            other = layers(tokens)
    assert torch.allclose(other, usual, atol=1e-5) and not other.is_mkldnn
    assert "aten::mkldnn_linear" in {event.key for event in profile.key_averages()}
