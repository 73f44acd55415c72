"""Several blends of one study in one pass over the images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from ctbade_tune.core.parameters import Floats
from ctbade_tune.vision.data.greys import Pixels
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.blend import Blend, BlendedEnsemble
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.model import Classifier, Member


def logits_of_blends(models: Sequence[Classifier], images: Pixels) -> list[Floats]:
    members, places, backbones = list[Member](), [], dict[str, Backbone]()
    for model in models:
        backbones |= cast(Blend, model.blend).backbones
        for member in model.members:
            if not any(_is_same(member, each) for each in members):
                members.append(member)
        places.append([[_is_same(own, e) for e in members].index(True) for own in model.members])
    union = replace(models[0], members=members, blend=Blend(backbones, ()))
    ensemble, device = cast(BlendedEnsemble, union.ensemble), Device.choose(union.device)
    answers = np.empty((len(members), len(images), len(union.classes)))

    def fill(part: slice) -> None:
        answers[:, part] = torch.stack(ensemble.answers(device.send(images[part]), torch.float64))

    with torch.no_grad():
        device.in_parts(fill, len(images), device.inference_batch(union.size))
    weights = [cast(Blend, model.blend).weights for model in models]
    return [np.tensordot(own, answers[at], 1) for own, at in zip(weights, places, strict=True)]


def _is_same(one: Member, other: Member) -> bool:
    """No two trainings end in the same last layer."""
    last = [*one.weights][-1]
    return one.params == other.params and torch.equal(one.weights[last], other.weights[last])
