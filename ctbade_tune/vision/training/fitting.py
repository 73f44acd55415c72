"""Training one network, an epoch at a time. No step waits for the device."""

from __future__ import annotations

import logging
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor, nn
from torch.nn import functional

from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.vision.models.device import Device
from ctbade_tune.vision.models.networks import Network
from ctbade_tune.vision.training.feeds import Feed
from ctbade_tune.vision.training.muon import Muon, suits_muon
from ctbade_tune.vision.training.pace import Pace

OPTIMIZERS = ("adamw", "sgd", "muon")

_WARM_UP = 0.1  # of the steps; then the rate falls along a cosine
_SGD_RATE_FACTOR = 10  # so that one range of `lr` suits all optimisers
_SCORING_BATCH = 64
_FEWEST_STEPS = 3
# torch's 0.1 lags so far behind a short training that its first epochs' scores are noise.
_NORM_MOMENTUM = 0.3

_log = logging.getLogger("ctbade_tune")


class Fit:
    """Trains those weights after the feed's stages that require a gradient."""

    def __init__(
        self,
        network: Network,
        feed: Feed,
        params: Params,
        labels: Ints,
        rows: Ints,
        epochs: int,
        device: Device,
        pace: Pace | None = None,
    ) -> None:
        self.network = device.persist(partial(device.place, network), feed.evict)
        self._feed, self._device, self._pace = feed, device, pace or Pace()
        self._params, self._labels, self._rows = params, labels.astype(np.int64), rows
        self._norms = [m for m in network.modules() if isinstance(m, nn.BatchNorm2d)]
        # Each class weighs the same, however few its images.
        counts = np.bincount(labels[rows])
        self._class_weights = device.send((counts.mean() / counts).astype(np.float32))
        # Batches of even size: batch normalisation cannot train on a last one of one image.
        self._batches = max(min(round(len(rows) / params["batch_size"]), len(rows) // 2), 1)
        self._parts = 1  # of a batch; more once memory has run out
        self._step, self._steps = 0, min(epochs * self._batches, params.get("steps", math.inf))
        self._optimizer, self._muon = device.persist(self._make_optimizers, feed.evict)
        self._rate, self._scaler = self._optimizer.defaults["lr"], device.scaler()

    def _make_optimizers(self) -> tuple[torch.optim.Optimizer, Muon]:
        """With all their state, since a step that runs out of memory cannot be repeated."""
        network, kind = self.network, self._params["optimizer"]
        stages = [w for w in network.stages[self._feed.start :].parameters() if w.requires_grad]
        tuned = [*stages, *network.head.parameters()]
        rate, decay = self._params["lr"], self._params["weight_decay"]
        fused, with_muon = self._device.fuses_optimizers, kind == "muon"
        muon = Muon([each for each in tuned if with_muon and suits_muon(each)], decay, self._device)
        others = [each for each in tuned if not (with_muon and suits_muon(each))]
        # The head's two weights come last. `share` is each group's part of the rate.
        groups: list[dict[str, Any]]
        groups = [{"params": others[:-2], "share": network.stage_rate}, {"params": others[-2:]}]
        groups = [group for group in groups if group["params"]]
        if kind != "sgd":
            return _adamw_with_state(groups, rate, decay, fused), muon
        # With momentum 0.9 this shrinks the weights about as fast as AdamW does.
        rate, decay = rate * _SGD_RATE_FACTOR, decay / (10 * _SGD_RATE_FACTOR)
        sgd = torch.optim.SGD(groups, rate, 0.9, weight_decay=decay, nesterov=True, fused=fused)
        for weight in others:  # torch leaves it unset if the first step overflows in float16
            sgd.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
        return sgd, muon

    @property
    def steps_done(self) -> int:
        return self._step

    @property
    def done(self) -> bool:
        """Whatever the clock says, the normalisation must have seen some batches."""
        out_of_time = self._step >= _FEWEST_STEPS and self._pace.share_spent >= 1
        return self._step >= self._steps or out_of_time

    def train_epoch(self) -> None:
        self.network.train()
        shuffled = self._rows[torch.randperm(len(self._rows)).numpy()]
        for rows in np.array_split(shuffled, self._batches):
            if self.done:
                break
            for norm in self._norms:  # a plain mean at first, to forget the starting values
                norm.momentum = max(_NORM_MOMENTUM, 1 / (1 + self._step))
            self._device.persist(partial(self._gradients, rows), partial(self._relieve, len(rows)))
            progress = max((self._step + 0.5) / self._steps, self._pace.share_spent)
            rate = self._rate * _rate_factor(progress)
            for group in self._optimizer.param_groups:
                group["lr"] = rate * group.get("share", 1.0)
            self._scaler.step(self._optimizer)
            self._scaler.update()
            self._muon.step(rate * self.network.stage_rate)
            self._step += 1

    def _gradients(self, rows: Ints) -> None:
        self.network.zero_grad()
        with torch.enable_grad():
            for part in np.array_split(rows, min(self._parts, max(len(rows) // 2, 1))):
                self._scaler.scale(self._loss(part) * (len(part) / len(rows))).backward()

    def _loss(self, rows: Ints) -> Tensor:
        inputs, labels = self._feed.augmented(rows), self._device.send(self._labels[rows])
        pairs = [(1.0, labels)]
        if spread := self._params.get("mixup"):  # Zhang et al., 2018
            share = float(betaincinv(spread, spread, torch.rand(()).item()))
            inputs = inputs.lerp(inputs.roll(1, 0), share)
            pairs = [(1 - share, labels), (share, labels.roll(1))]
        with self._device.autocast():
            logits = self.network(inputs, self._feed.start).float()
        smoothing = self._params["label_smoothing"]
        losses = [
            functional.cross_entropy(logits, each, reduction="none", label_smoothing=smoothing)
            * (share * self._class_weights[each])
            for share, each in pairs
        ]
        return torch.stack(losses).sum(0).mean()

    def _relieve(self, count: int) -> bool:
        """First the data leaves the device; then batches are split, down to two images."""
        if self._feed.evict():
            return True
        if self._parts >= count // 2:
            return False
        self._parts *= 2
        _log.warning(
            "%s ran out of memory; batches go in %d parts", self._device.where, self._parts
        )
        return True

    def logits(self, rows: Ints) -> Floats:
        sides = (False, True) if self.network.flip_tta else (False,)

        def scored(part: slice) -> Tensor:
            views = (self._feed.plain(rows[part], mirrored) for mirrored in sides)
            return torch.stack([self.network(view, self._feed.start) for view in views]).mean(0)

        self.network.eval()
        with torch.no_grad():
            outputs = self._device.in_parts(scored, len(rows), _SCORING_BATCH)
        return torch.cat(outputs).cpu().double().numpy()

    def weights(self) -> dict[str, Tensor]:
        return {name: each.cpu().clone() for name, each in self.network.state_dict().items()}


def _adamw_with_state(
    groups: list[dict[str, Any]], rate: float, decay: float, fused: bool
) -> torch.optim.Optimizer:
    """torch makes the state in the first step, so take one that changes nothing, and forget it."""
    adamw = torch.optim.AdamW(groups, rate, weight_decay=decay, fused=fused)
    for group in adamw.param_groups:
        group["lr"] = 0.0
        for weight in group["params"]:
            weight.grad = torch.zeros_like(weight)
    adamw.step()
    adamw.zero_grad()
    for state in adamw.state.values():
        state["step"].zero_()
    return adamw


def _rate_factor(progress: float) -> float:
    if progress < _WARM_UP:
        return progress / _WARM_UP
    return (1 + math.cos(math.pi * min((progress - _WARM_UP) / (1 - _WARM_UP), 1))) / 2
