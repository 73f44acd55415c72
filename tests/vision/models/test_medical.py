"""Medical networks, as small imitations of torchxrayvision's, MONAI's and BiomedCLIP."""

from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torchvision import models

from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_model
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.randomness import seeded
from tests.helpers import quiet_tune
from tests.vision.libraries import (
    CLIP_MEAN,
    CLIP_STD,
    SIZE,
    LikeMonai,
    LikeXrv,
    saved,
    saved_as_open_clip,
    tiny,
)

IMAGES = torch.rand(2, 3, SIZE, SIZE, generator=torch.Generator().manual_seed(0))
GREY = IMAGES.mean(1, keepdim=True)
AS_IMAGENET = (GREY - 0.449) / 0.226
AS_CLIP = (IMAGES - torch.tensor(CLIP_MEAN).view(3, 1, 1)) / torch.tensor(CLIP_STD).view(3, 1, 1)


@pytest.fixture(autouse=True)
def same_weights():
    with seeded(0):
        yield


def of_torchxrayvision():
    return type("DenseNet", (LikeXrv,), {"__module__": "torchxrayvision.models"})()


class Around(nn.Module):
    """It changes the images before the network gets them."""

    def __init__(self, network, change):
        super().__init__()
        self.network, self.change = network, change

    def forward(self, images):
        return self.network(self.change(images))


def grey_resnet():
    model = models.ResNet(models.resnet.BasicBlock, [1] * 4)
    model.conv1 = nn.Conv2d(1, 64, 7, 2, 3)
    return model


def features(backbone, images=IMAGES):
    output = backbone.stages(images)
    return output.mean((2, 3)) if output.ndim == 4 else output


def input_of_last_linear(model, pixels):
    got, last = [], [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1]
    with last.register_forward_pre_hook(lambda _, inputs: got.append(inputs[0])):
        model.eval()(pixels)
    return got[0]


@pytest.mark.parametrize(
    ("build", "pixels", "is_assumed"),
    [
        (LikeMonai, AS_IMAGENET, True),
        (lambda: LikeMonai(4), AS_IMAGENET.expand(-1, 4, -1, -1), True),
        (LikeXrv, AS_IMAGENET, True),
        (grey_resnet, AS_IMAGENET, True),
        (lambda: Around(grey_resnet(), torch.clone), AS_IMAGENET, True),
        (of_torchxrayvision, GREY * 2048 - 1024, False),
        (lambda: Around(of_torchxrayvision(), torch.clone), GREY * 2048 - 1024, False),
        (lambda: Around(of_torchxrayvision(), lambda x: x * 500), AS_IMAGENET, True),
    ],
)
def test_features_are_what_the_last_linear_layer_gets(build, pixels, is_assumed, caplog):
    backbone = Backbone(model := build(), SIZE)
    expected = input_of_last_linear(model, pixels)
    for images in IMAGES, GREY:
        assert torch.allclose(features(backbone, images), expected, rtol=1e-3, atol=1e-3)
    assert len(backbone.stages) >= 4 and backbone.stages(IMAGES).ndim == 4  # for Grad-CAM
    assert ("preprocessing is unknown" in caplog.text) == is_assumed


def test_stated_statistics_are_used_for_one_channel(caplog):
    for model in LikeMonai(), tiny("test_resnet", in_chans=1):
        model.mean, model.std = [0.0], [1.0]
        assert torch.allclose(Backbone(model, SIZE).stages[0](IMAGES), GREY)
    assert "preprocessing" not in caplog.text


def test_a_warning_names_the_layer_that_is_left_out_and_its_cure_keeps_it(caplog):
    assert features(Backbone(LikeMonai(3), SIZE)).shape == (2, 10)
    assert "class_layers.3, is taken for a classifier" in caplog.text
    assert features(Backbone(nn.Sequential(LikeMonai(3)), SIZE)).shape == (2, 2)
    assert "the 2 outputs of its last linear layer are taken for its features" in caplog.text


def test_a_last_linear_layer_that_only_gates_the_features_stays(caplog):
    class Gated(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.gate = nn.Conv2d(3, 5, 3), nn.Linear(5, 5)

        def forward(self, images):
            means = self.conv(images).mean((2, 3))
            return means * self.gate(means).sigmoid()

    backbone = Backbone(model := Gated(), SIZE)
    assert torch.equal(features(backbone), model(backbone.stages[0](IMAGES))) and not caplog.text


def test_features_that_no_module_gives_are_found_all_the_same():
    class Peaks(LikeXrv):
        def forward(self, images):
            return self.classifier(self.features(images).amax((2, 3)))

    expected = input_of_last_linear(model := Peaks(), AS_IMAGENET)
    assert torch.allclose(features(Backbone(model, SIZE)), expected, atol=1e-4)


def test_a_transformer_that_gives_several_outputs_is_read_by_the_first():
    class WithHiddenStates(nn.Module):
        def __init__(self):
            super().__init__()
            self.vit = tiny("test_vit", in_chans=1)

        def forward(self, images):
            return self.vit.forward_features(images), []

    backbone = Backbone(model := WithHiddenStates(), SIZE)
    assert torch.allclose(features(backbone)[:, 6:], model(AS_IMAGENET)[0][:, 0], atol=1e-4)
    assert len(backbone.stages) >= 5 and backbone.stage_rate < 1


def test_a_network_for_volumes_is_refused_with_the_cause():
    with pytest.raises(ValueError, match="built for volumes; give a 2-D network"):
        Backbone(nn.Sequential(nn.Conv3d(1, 4, 3), nn.BatchNorm3d(4)), SIZE)


def assert_reads_trunk(backbone, trunk):
    tokens = trunk.forward_features(AS_CLIP)
    expected = torch.cat([tokens[:, 1:].mean(1), tokens[:, 0]], 1)
    assert torch.allclose(features(backbone), expected, atol=1e-4) and len(backbone.stages) >= 5


def test_an_open_clip_folder_gives_its_trunk_with_its_own_statistics():
    trunk = saved_as_open_clip("clip")
    Path("clip/config.json").write_text('{"model_type": "open_clip"}')
    assert_reads_trunk(Backbone("clip", SIZE), trunk)
    assert Backbone("clip", SIZE).at(48).size == 48


def test_an_open_clip_trunk_that_pools_by_attention_keeps_that():
    name = "vit_base_patch16_siglip_224"
    trunk = saved_as_open_clip("clip", name, timm_pool="map", timm_proj="none")
    assert torch.allclose(features(Backbone("clip", SIZE)), trunk(AS_CLIP), atol=1e-4)


def test_open_clips_pickle_is_read_only_when_it_is_named():
    trunk, file = saved_as_open_clip("clip", pickled=True), "clip/open_clip_pytorch_model.bin"
    with pytest.raises(ValueError, match=f"give {file} as weights="):
        Backbone("clip", SIZE)
    assert_reads_trunk(Backbone("clip", SIZE, file), trunk)


def test_an_open_clip_folder_that_does_not_fit_is_refused():
    saved_as_open_clip("native", timm_model_name=None)
    with pytest.raises(ValueError, match="load it with open_clip, and give that model"):
        Backbone("native", SIZE)
    saved_as_open_clip("clip")
    state = load_file("clip/open_clip_model.safetensors")
    del state["visual.trunk.norm.weight"]
    save_file(state, "partial.safetensors")
    with pytest.raises(ValueError, match=r"lacks weights, such as norm\.weight"):
        Backbone("clip", SIZE, "partial.safetensors")


def test_an_open_clip_module_gives_its_trunk_with_its_own_statistics():
    class Clip(nn.Module):
        def __init__(self):
            super().__init__()
            self.visual = Around(nn.Linear(6, 4), tiny("test_vit", num_classes=0))
            self.visual.image_mean, self.visual.image_std = CLIP_MEAN, CLIP_STD

        def encode_image(self, images):
            return self.visual(images)

    clip = Clip()
    for model in clip, clip.visual:
        assert_reads_trunk(Backbone(model, SIZE), clip.visual.change)


def open_clip_folder():
    saved_as_open_clip("net")
    return "net"


def siglip_folder():
    saved("siglip_vision_model", "net")
    return "net"


@pytest.mark.parametrize("build", [LikeMonai, LikeXrv, open_clip_folder, siglip_folder])
def test_it_trains_and_its_model_opens(build):
    data, source = draw_phantoms(40, SIZE), build()
    trainer = ImageTrainer(data, backbone=source, max_epochs=1)
    assert quiet_tune(trainer, None, n_trials=1, run_dir="run").trials[0].state == "complete"
    # A module is given again for its code alone, so other weights in it must change nothing.
    given = [None, None] if isinstance(source, str) else [source, build()]
    first, second = (load_model("run", backbone=g).predict_proba(data.images[:4]) for g in given)
    assert np.array_equal(first, second) and first.std(0).min() > 0
