"""Small classifiers with random weights, of each kind that can be exported."""

import numpy as np
import torch
from torch import nn

from ctbade_tune.vision.kinds import KINDS
from ctbade_tune.vision.kinds.scratch import scratch_network
from ctbade_tune.vision.metrics import Decision
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.members import Member
from ctbade_tune.vision.models.model import Classifier
from ctbade_tune.vision.models.randomness import seeded
from tests.vision.images import texture

SIZE = 21  # odd, so that pooling rounds up
PICTURES = np.stack([texture(seed, 40) // (1 + seed % 3) for seed in range(5)])


class ByLength(nn.Module):
    """`len` fixes the batch size of a traced graph."""

    def forward(self, features):
        return features.reshape(len(features), -1)


class Branching(nn.Module):
    def forward(self, features):
        return features * 2 if features.mean() > 0 else features


class Random(nn.Module):
    def forward(self, features):
        return nn.functional.dropout(features, training=True)


def own_backbone(last=nn.ReLU):
    with seeded(0):
        return nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Conv2d(4, 4, 3), last())


def classifier(source=None, classes=("clear", "sick"), channels=1, dropped=(0, 0, 0.25)):
    """Its members share their first stages, and differ in the last and in how many they have.

    Only the first also looks at the mirror image.
    """
    backbone = None if source is None else Backbone(source, SIZE, download=False)
    members, count = [], len(classes)
    with seeded(1):
        for share in dropped:
            params = {"depth": 2, "width": 3, "kernel": 3, "dropout": 0.1, "dropped": share}
            params |= {"both_ways": True, "mirror": not members}
            network = (
                backbone.network(count, params)
                if backbone
                else scratch_network(params, channels, SIZE, count)
            )
            with torch.no_grad():
                for weight in network.stages[-2:].parameters():
                    weight += torch.randn_like(weight) / 10
            params |= {"kind": "finetune", "backbone": backbone.name} if backbone else {}
            kind = KINDS[params.setdefault("kind", "scratch")]
            members.append(Member(kind, params, network.state_dict(), 1 / len(dropped)))
    offsets = tuple(np.linspace(0.2, -0.2, count))
    decision = Decision(1.7, offsets, *([1, 0.01] if count == 2 else []))
    backbones = {backbone.name: backbone} if backbone else {}
    return Classifier(list(classes), SIZE, channels, members, backbones, decision)
