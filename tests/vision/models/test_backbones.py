"""Our stages against torchvision's own networks, and against what the first release stored."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torchvision import models
from torchvision.models.convnext import CNBlockConfig, ConvNeXt
from torchvision.models.efficientnet import EfficientNet, FusedMBConvConfig

from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.compat.beginning import began_with
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.description import Description
from ctbade_tune.vision.models.networks import pooled
from ctbade_tune.vision.versions import backbone_rules
from ctbade_tune.vision.wanted import BACKBONE
from tests.helpers import FIXTURES, quiet_tune
from tests.vision.classifiers import PICTURES, classifier

IMAGES = torch.rand(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def tiny_convnext():
    model = ConvNeXt([CNBlockConfig(4, 6, 1), CNBlockConfig(6, None, 1)], num_classes=3)
    for at, tensor in enumerate(model.state_dict().values()):
        tensor.copy_(((torch.arange(tensor.numel()) * 37 + at) % 17 / 16 - 0.4).view_as(tensor))
    return model


def tiny_efficientnet():
    return EfficientNet([FusedMBConvConfig(1, 3, 1, 8, 8, 1)], 0.0, last_channel=8)


def tiny_vgg():
    with torch.device("meta"):  # its classifier has 120 million weights
        model = models.VGG(nn.Identity(), init_weights=False)
    model.features = models.vgg.make_layers([4, "M", 4, "M"], batch_norm=True)
    model.classifier = nn.Identity()
    return model


@pytest.fixture
def named(monkeypatch):
    """A backbone by its torchvision name, with a small network in place of the published one."""

    def make(name, build, state=None):
        monkeypatch.setattr(models, "get_model", lambda *_, **__: build())
        torch.save(state or build().state_dict(), "weights.pth")
        return Backbone(name, 32, "weights.pth")

    return make


@pytest.mark.parametrize(
    "build",
    [
        tiny_convnext,
        tiny_efficientnet,
        tiny_vgg,
        models.mobilenet_v3_small,
        lambda: models.ResNet(models.resnet.Bottleneck, [1] * 4, groups=2, width_per_group=4),
        lambda: models.DenseNet(4, (2, 2), 8),
    ],
)
def test_the_stages_give_what_the_networks_own_first_linear_layer_gets(build):
    model, got = build().eval(), []
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):  # as they start, they would hide their own absence
            nn.init.uniform_(layer.bias, -1, 1)
    stages = Backbone(model, 32).stages
    head = getattr(model, "fc", None) or model.classifier
    linear = next((layer for layer in head.modules() if isinstance(layer, nn.Linear)), head)
    linear.register_forward_pre_hook(lambda _, inputs: got.append(inputs[0]))
    if isinstance(model, models.VGG):  # we pool its map whole
        model.avgpool = nn.AdaptiveAvgPool2d(1)
    model(stages[0](IMAGES))
    assert torch.allclose(pooled(stages(IMAGES)), got[0], atol=1e-5)
    assert stages(IMAGES).ndim == 4  # for Grad-CAM


def test_convnexts_last_norm_comes_from_the_weights_file(named):
    def fresh():
        return ConvNeXt([CNBlockConfig(4, 6, 1), CNBlockConfig(6, None, 1)])

    source = tiny_convnext()
    loaded = named("convnext_tiny", fresh, source.state_dict())
    assert loaded.digest() == Backbone(source, 32).digest()
    source.classifier = nn.Sequential(nn.Linear(6, 6))
    assert (named("convnext_tiny", fresh, source.state_dict()).stages[-1][-1].weight == 1).all()


@pytest.mark.parametrize("name", ["efficientnet_v2_l", "efficientnet_v2_s", "vgg16", "resnet50"])
def test_pixels_are_scaled_as_the_weights_metadata_says(named, name):
    wanted = models.get_model_weights(name).DEFAULT.transforms(crop_size=32, resize_size=32)
    assert torch.allclose(named(name, tiny_efficientnet).stages[0](IMAGES), wanted(IMAGES))


def test_a_published_file_with_statistics_of_its_own_is_known_by_its_checksum(named, monkeypatch):
    state, weights = tiny_vgg().state_dict(), models.VGG16_Weights.IMAGENET1K_FEATURES
    assert named("vgg16", tiny_vgg, state).stages[0].std.max() > 0.2
    checksum = hashlib.sha256(Path("weights.pth").read_bytes()).hexdigest()
    monkeypatch.setattr(weights.value, "url", f"vgg16_features-amdegroot-{checksum[:8]}.pth")
    assert Backbone("vgg16", 32, "weights.pth").stages[0].std.max() == pytest.approx(1 / 255)


def in_study_of(digest, backbone):
    """The backbone that resumes a study whose fingerprint has that digest."""
    quiet_tune(n_trials=1, run_dir=digest, fingerprint={BACKBONE: digest})
    inputs = replace(ImageTrainer(draw_phantoms(40, 8))._own, backbones={"only": backbone})
    return began_with(digest).inputs(inputs).backbones["only"]


@pytest.mark.parametrize("rules", [1, 2])
def test_a_stored_convnext_keeps_its_probabilities_and_its_digest(rules):
    folder = FIXTURES / f"backbone-rules-{rules}"
    expected = json.loads(folder.with_suffix(".json").read_text())
    images = (np.arange(3 * 32 * 32).reshape(3, 32, 32) ** 2 // 50 % 256).astype(np.uint8)
    load_model(folder, backbone=tiny_convnext()).save("again")
    for each in (folder, Path("again")):
        found = load_model(each, backbone=tiny_convnext()).predict_proba(images)
        assert found == pytest.approx(np.array(expected["probabilities"]), abs=1e-6)
    # Rules 2 cut this network as today's do, so only the first are worth keeping.
    assert Description.read(Path("again")).backbone_rules == {1: 1, 2: 4}[rules]
    today = Backbone(tiny_convnext(), 32)
    assert today.under(backbone_rules(rules)).digest() == expected["digest"]
    assert in_study_of(expected["digest"], today).digest() == expected["digest"]
    assert in_study_of("of other weights", today) is today


def test_members_part_ways_where_the_features_are_one_tensor():
    class Split(nn.Module):
        def forward(self, features):
            return features.chunk(2, dim=1)

    class Join(nn.Conv2d):
        def forward(self, halves):
            return super().forward(halves[0] * halves[1])

    own = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), Split(), Join(2, 2, 1))
    assert classifier(own, dropped=(0, 0)).predict_proba(PICTURES).shape == (5, 2)


def test_only_backbones_that_changed_have_an_earlier_form(named):
    changed, same = (named(f"efficientnet_v2_{size}", tiny_efficientnet) for size in "ls")
    assert same.under(backbone_rules(1)) is same and in_study_of(same.digest(), same) is same
    assert torch.equal(changed.under(backbone_rules(1)).stages[0].mean, same.stages[0].mean)
