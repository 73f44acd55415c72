"""Builds tiny networks of timm and transformers, and imitations of medical ones."""

import json
from pathlib import Path

import timm
import torch
import transformers
from safetensors.torch import save_file
from torch import nn
from torch.nn import functional
from torchvision.ops import Permute

from ctbade_tune.vision.models.pretrained import hub
from ctbade_tune.vision.models.randomness import seeded

SIZE = 32
_VIT = {"hidden_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 8}
_VIT |= {"image_size": 16, "patch_size": 4}
TRANSFORMERS = {
    "vit": _VIT,
    "vit_mae": _VIT,
    "beit": _VIT | {"use_shared_relative_position_bias": True},
    "dinov2_with_registers": _VIT,
    "dinov3_vit": _VIT,
    "siglip_vision_model": _VIT,
    "swin": {"embed_dim": 6, "depths": [2, 2], "num_heads": [1, 2], "window_size": 2},
    "convnextv2": {"hidden_sizes": [6, 6], "depths": [1, 2], "num_stages": 2},
    "resnet": {"embedding_size": 6, "hidden_sizes": [8, 12], "depths": [1, 2]},
}
TIMM = {
    "test_vit": {"img_size": SIZE, "patch_size": 8, "embed_dim": 6, "depth": 3},
    "test_resnet": {},
    "test_convnext": {},
    "test_efficientnet": {},
    "eva02_tiny_patch14_224": {"img_size": SIZE, "patch_size": 8, "embed_dim": 24, "depth": 3},
    "swin_tiny_patch4_window7_224": {"img_size": SIZE, "embed_dim": 6, "depths": (1, 2)},
}
_SWIN = {"embed_dim": 6, "depths": [2, 2], "num_heads": [1, 2], "window_size": 4}
_SWIN |= {"pretrained_window_sizes": [2, 2]}
# Version 3 of the rules got these wrong, and SigLIP above.
LATER_TRANSFORMERS = {"swinv2": _SWIN | {"image_size": SIZE, "initializer_range": 0.3}}
FIXED_VIT = "vit_tiny_patch16_224"  # unlike "test_vit", it runs at one size only
LATER_TIMM = {
    FIXED_VIT: TIMM["test_vit"],
    "swinv2_tiny_window8_256": _SWIN | {"img_size": SIZE},
    "vit_base_patch16_siglip_224": TIMM["test_vit"] | {"num_heads": 2},
}
ALL_TIMM, ALL_TRANSFORMERS = TIMM | LATER_TIMM, TRANSFORMERS | LATER_TRANSFORMERS


def tiny(name, **more):
    with seeded(0):
        if name in ALL_TIMM:
            return timm.create_model(name, **ALL_TIMM[name] | more).eval()
        config = transformers.AutoConfig.for_model(name, **ALL_TRANSFORMERS[name] | more)
        return transformers.AutoModel.from_config(config).eval()


def saved(name, folder, **more):
    """Write a tiny network as its library does for the hub, and return it."""
    model = tiny(name, **more)
    if name in ALL_TIMM:
        timm.models.save_for_hf(
            model, folder, model_args=ALL_TIMM[name] | more, safe_serialization=True
        )
    else:
        model.save_pretrained(folder)
    return model


def patterned(model):
    """Return the model with weights that are the same under any version of torch."""
    for at, tensor in enumerate(model.state_dict().values()):
        tensor.copy_(((torch.arange(tensor.numel()) * 37 + at) % 17 / 16 - 0.4).view_as(tensor))
    return model


def channels_last():
    return patterned(nn.Sequential(nn.Conv2d(3, 5, 4, 4), Permute([0, 2, 3, 1]), nn.Linear(5, 12)))


CUT_ANEW = {"timm": lambda: patterned(tiny("test_vit", num_classes=4)), "last": channels_last}


def _convolutions(channels):
    layers = []
    for inputs, width in (channels, 4), (4, 6), (6, 10):
        layers += [nn.ReLU(), nn.Conv2d(inputs, width, 3, 2, 1), nn.BatchNorm2d(width)]
    return nn.Sequential(*layers[1:])


class LikeMonai(nn.Module):
    """It pools and classifies by modules, and gives logits."""

    def __init__(self, channels=1):
        super().__init__()
        self.features = _convolutions(channels)
        pooling = nn.ReLU(inplace=True), nn.AdaptiveAvgPool2d(1), nn.Flatten()
        self.class_layers = nn.Sequential(*pooling, nn.Linear(10, 2))

    def forward(self, images):
        return self.class_layers(self.features(images))


class LikeXrv(nn.Module):
    """It takes one channel, pools by functions, and gives the probabilities of 18 findings."""

    def __init__(self):
        super().__init__()
        self.features, self.classifier = _convolutions(1), nn.Linear(10, 18)

    def forward(self, images):
        maps = functional.relu(self.features(images), inplace=True)
        return self.classifier(maps.mean((2, 3))).sigmoid()


def with_logits():
    """Return a classifier of colour images that has the same weights under any torch."""
    model = patterned(LikeMonai(3))
    for norm in model.features[1::3]:
        norm.reset_running_stats()
    return model


CLIP_MEAN, CLIP_STD = [0.4, 0.5, 0.6], [0.2, 0.3, 0.4]


def saved_as_open_clip(folder, name=FIXED_VIT, pickled=False, **vision):
    """Write a timm trunk, a projection and a text half in BiomedCLIP's layout; return the trunk."""
    trunk, folder = tiny(name, num_classes=0), Path(folder)
    vision = {"timm_model_name": name, "timm_pool": "", "timm_proj": "linear"} | vision
    config = {
        "model_cfg": {"vision_cfg": vision | {"timm_model_kwargs": ALL_TIMM[name]}},
        "preprocess_cfg": {"mean": CLIP_MEAN, "std": CLIP_STD},
    }
    state = {f"visual.trunk.{key}": tensor for key, tensor in trunk.state_dict().items()}
    state |= {"visual.head.proj.weight": torch.ones(4, 6), "text.proj.weight": torch.ones(4, 4)}
    folder.mkdir()
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    if pickled:
        torch.save(state, folder / "open_clip_pytorch_model.bin")
    else:
        save_file(state, folder / "open_clip_model.safetensors")
    return trunk


def serve_as_hub(available, monkeypatch):
    """Let the hub have only these folders, by name. Return the dict, which a test may edit."""

    def folder_of(name):
        if name not in available:
            raise hub.HubUnavailable(f"cannot download {name} (no route); fetch it")
        return available[name]

    monkeypatch.setattr(hub, "folder_of", folder_of)
    monkeypatch.setattr(hub, "is_cached", available.__contains__)
    return available
