"""`Fit` trains one network, an epoch at a time. No step waits for the device."""

from __future__ import annotations

import logging
import math
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor, nn

from ctbade_tune.core.parameters import Floats, Ints, Params
from ctbade_tune.vision.models.networks import Network
from ctbade_tune.vision.training.context import TrainingContext
from ctbade_tune.vision.training.feeds import Feed
from ctbade_tune.vision.training.muon import Muon, suits_muon
from ctbade_tune.vision.training.pace import Pace

OPTIMIZERS = ("adamw", "sgd", "muon")

_WARM_UP = 0.1  # The rate rises for this share of the steps, and then falls along a cosine.
_SGD_RATE_FACTOR = 10  # With this, one range of `lr` suits all optimisers.
_SCORING_BATCH = 64
_FEWEST_STEPS = 3
_PIXELS_OF_STACKS = 2**21  # A CPU takes a batch of stacks in parts of about this size.
# torch's 0.1 lags so far behind a short training that its first epochs' scores are noise.
_NORM_MOMENTUM = 0.3

_log = logging.getLogger("ctbade_tune")


def batches_in_epoch(images: int, batch_size: int) -> int:
    """Return the number of even batches. Batch normalisation cannot train on one of one image."""
    return max(min(round(images / batch_size), images // 2), 1)


class Fit:
    """A fit trains on the cases in `rows`, and changes the weights that require a gradient."""

    def __init__(
        self,
        context: TrainingContext,
        network: Network,
        feed: Feed,
        params: Params,
        rows: Ints,
        pace: Pace,
    ) -> None:
        device, labels, self._target = context.device, context.data.labels, context.target
        self.network = device.persist(partial(device.place, network), feed.evict)
        self._feed, self._device, self._pace = feed, device, pace
        self._params, self._rows = params, rows
        self._labels = context.target.training_labels(labels)
        self._norms = [
            m for m in network.modules() if isinstance(m, nn.BatchNorm2d | nn.BatchNorm3d)
        ]
        self._weights = np.zeros(len(labels), np.float32)
        self._weights[rows] = context.target.weights(labels[rows])
        self._batches = batches_in_epoch(len(rows), params["batch_size"])
        self._parts = 1  # A batch is split into more parts once memory has run out.
        if network.slicing.depth and not device.is_accelerator:  # A CPU gives no warning of that.
            side = params.get("resolution", context.data.size)
            pixels = params["batch_size"] * network.slicing.pictures * side**2
            self._parts = math.ceil(pixels / _PIXELS_OF_STACKS)
        self._step = 0
        self._steps = min(context.max_epochs * self._batches, params.get("steps", math.inf))
        self._optimizer, self._muon = device.persist(self._make_optimizers, feed.evict)
        self._rate, self._scaler = self._optimizer.defaults["lr"], device.scaler()

    def _make_optimizers(self) -> tuple[torch.optim.Optimizer, Muon]:
        """Make the optimisers with all their state, since a step cannot be repeated."""
        network, kind = self.network, self._params["optimizer"]
        stages = [w for w in network.stages[self._feed.start :].parameters() if w.requires_grad]
        tuned = [*stages, *network.head.parameters()]
        rate, decay = self._params["lr"], self._params["weight_decay"]
        fused, with_muon = self._device.fuses_optimizers, kind == "muon"
        muon = Muon([w for w in tuned if with_muon and suits_muon(w)], decay, self._device)
        others = [w for w in tuned if not (with_muon and suits_muon(w))]
        # The head's two weights come last. `share` is each group's part of the rate.
        groups: list[dict[str, Any]]
        groups = [{"params": others[:-2], "share": network.stage_rate}, {"params": others[-2:]}]
        groups = [group for group in groups if group["params"]]
        if kind != "sgd":
            return _adamw_with_state(groups, rate, decay, fused), muon
        # With momentum 0.9 this shrinks the weights about as fast as AdamW does.
        rate, decay = rate * _SGD_RATE_FACTOR, decay / (10 * _SGD_RATE_FACTOR)
        sgd = torch.optim.SGD(groups, rate, 0.9, weight_decay=decay, nesterov=True, fused=fused)
        for weight in others:  # torch leaves this unset if the first step overflows in float16.
            sgd.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
        return sgd, muon

    @property
    def steps_done(self) -> int:
        return self._step

    @property
    def was_hurried(self) -> bool:
        """This says whether the time ran out before the last step."""
        return bool(self._step < self._steps)

    @property
    def done(self) -> bool:
        """This says whether steps or time have run out. Batch normalisation needs a few steps."""
        out_of_time = self._step >= _FEWEST_STEPS and self._pace.share_spent >= 1
        return self._step >= self._steps or out_of_time

    def train_epoch(self) -> None:
        self.network.train()
        shuffled = self._rows[torch.randperm(len(self._rows)).numpy()]
        for rows in np.array_split(shuffled, self._batches):
            if self.done:
                break
            for norm in self._norms:  # A plain mean at first forgets the starting values.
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
        inputs, mixture = self._feed.augmented(rows), [(1.0, rows)]
        if spread := self._params.get("mixup"):  # Zhang et al., 2018
            share = float(betaincinv(spread, spread, torch.rand(()).item()))
            inputs = inputs.lerp(inputs.roll(len(inputs) // len(rows), 0), share)
            mixture = [(1 - share, rows), (share, np.roll(rows, 1))]
        with self._device.autocast():
            outputs = self.network(inputs, self._feed.start).float()
        send = self._device.send
        losses = [
            self._target.training_losses(outputs, send(self._labels[source]), self._params)
            * send(np.float32(share) * self._weights[source])
            for share, source in mixture
        ]
        return torch.stack(losses).sum(0).mean()

    def _relieve(self, count: int) -> bool:
        """Free memory, and return whether any was: evict the data, or else split the batches."""
        if self._feed.evict():
            return True
        if self._parts >= count // 2:
            return False
        self._parts *= 2
        _log.warning(
            "%s ran out of memory; batches go in %d parts", self._device.where, self._parts
        )
        return True

    def outputs(self, rows: Ints, exact: bool = True) -> Floats:
        """Return the outputs as the saved model will give them, or a quick estimate of those."""
        sides = (False, True) if self.network.flip_tta and exact else (False,)

        def scored(part: slice) -> Tensor:
            views = (self._feed.plain(rows[part], mirrored) for mirrored in sides)
            return torch.stack([self.network(view, self._feed.start) for view in views]).mean(0)

        self.network.eval()
        with torch.no_grad(), nullcontext() if exact else self._device.autocast():
            at_once = max(_SCORING_BATCH // self.network.slicing.pictures, 1)
            outputs = self._device.in_parts(scored, len(rows), at_once)
        return torch.cat(outputs).cpu().double().numpy()

    def weights(self) -> dict[str, Tensor]:
        return {name: value.cpu().clone() for name, value in self.network.state_dict().items()}


def _adamw_with_state(
    groups: list[dict[str, Any]], rate: float, decay: float, fused: bool
) -> torch.optim.Optimizer:
    """Return an AdamW that has its state, for which it takes a step that changes nothing."""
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
