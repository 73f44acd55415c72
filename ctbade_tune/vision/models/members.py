"""A model's member is one trained network, with its parameters and its say in the blend."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ctbade_tune.core.parameters import Params
from ctbade_tune.files import replacing
from ctbade_tune.vision.models.backbones import Backbone
from ctbade_tune.vision.models.networks import MemberNetwork, Shape
from ctbade_tune.vision.models.randomness import seeded

Backbones = Mapping[str, Backbone]
Weights = dict[str, Tensor]

_LARGE = 2**16


class Architecture(Protocol):
    """This is the part of a `Kind` that a saved model needs."""

    def network(self, params: Params, backbones: Backbones, shape: Shape) -> MemberNetwork:
        """Return an untrained network. Saved models are rebuilt by this, so it must not change."""

    def pretrained_weights(self, params: Params, backbones: Backbones) -> Weights:
        """Return the backbone's weights that the network uses and that a training leaves out."""

    def split(
        self, networks: Sequence[MemberNetwork], params: Params, backbones: Backbones
    ) -> tuple[nn.Module, list[nn.Module]]:
        """Split networks of one backbone and resolution into a common trunk and their branches."""


class Member(NamedTuple):
    """A member is one network. A model's output is the sum of `coefficient` times theirs."""

    kind: Architecture
    params: Params
    weights: Weights
    coefficient: float = 1.0

    def complete_weights(self, backbones: Backbones) -> Weights:
        """Return all of the network's weights, which is `weights` itself if that lacks none."""
        pretrained = self.kind.pretrained_weights(self.params, backbones)
        return pretrained | self.weights if pretrained.keys() - self.weights else self.weights

    def halved(self, backbones: Backbones) -> Member:
        """Return it with its large matrices in 16 bits, to be stored. It still computes in 32."""
        weights = self.complete_weights(backbones)
        return self._replace(weights={name: _halved(name, own) for name, own in weights.items()})

    def network(self, backbones: Backbones, shape: Shape) -> MemberNetwork:
        with seeded(0):
            network = self.kind.network(self.params, backbones, shape)
        # The network's own dict has version marks, which keep torch from adding legacy keys.
        (state := network.state_dict()).clear()
        state.update(self.complete_weights(backbones))
        network.load_state_dict(state)
        return network.eval()


def _halved(name: str, tensor: Tensor) -> Tensor:
    # A ridge's weights cancel against its bias, so their rounding would be magnified.
    is_large = tensor.ndim > 1 and tensor.numel() >= _LARGE and not name.startswith("head.")
    if not (is_large and tensor.dtype == torch.float32):
        return tensor
    rows, half = tensor.flatten(1), tensor.half()
    errors = (half.flatten(1) - rows).abs().amax(1)
    # A row of huge or tiny weights, which a later layer scales back, does not fit into 16 bits.
    return half if (errors <= 1e-3 * rows.abs().amax(1) + 1e-7).all() else tensor


def write_weights(weights: list[Weights], path: Path) -> None:
    """Write the members' weights. Equal tensors become one object, which torch writes once."""
    seen: dict[object, Tensor] = {}

    def first_like(tensor: Tensor) -> Tensor:
        content = tensor.cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        key = tensor.dtype, tensor.shape, hashlib.sha256(content.data).digest()
        return seen.setdefault(key, tensor)

    if len(weights) > 1:
        weights = [{name: first_like(tensor) for name, tensor in own.items()} for own in weights]
    try:
        with replacing(path) as partial, partial.open("wb") as file:
            torch.save(weights, file)
    except (OSError, RuntimeError) as error:  # torch hides a full disk behind an error of its own.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(cause.errno, cause.strerror, str(path)) from None
