"""Tiny networks of timm and transformers, with random weights."""

import timm
import torch
import transformers
from torch import nn
from torchvision.ops import Permute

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


def tiny(name, **more):
    with seeded(0):
        if name in TIMM:
            return timm.create_model(name, **TIMM[name] | more).eval()
        config = transformers.AutoConfig.for_model(name, **TRANSFORMERS[name] | more)
        return transformers.AutoModel.from_config(config).eval()


def saved(name, folder, **more):
    """As its library writes it for the hub."""
    model = tiny(name, **more)
    if name in TIMM:
        timm.models.save_for_hf(
            model, folder, model_args=TIMM[name] | more, safe_serialization=True
        )
    else:
        model.save_pretrained(folder)
    return model


def patterned(model):
    """The same weights under any version of torch."""
    for at, tensor in enumerate(model.state_dict().values()):
        tensor.copy_(((torch.arange(tensor.numel()) * 37 + at) % 17 / 16 - 0.4).view_as(tensor))
    return model


def channels_last():
    return patterned(nn.Sequential(nn.Conv2d(3, 5, 4, 4), Permute([0, 2, 3, 1]), nn.Linear(5, 12)))


CUT_ANEW = {"timm": lambda: patterned(tiny("test_vit", num_classes=4)), "last": channels_last}
