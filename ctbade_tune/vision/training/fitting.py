"""Training one network, an epoch at a time."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch.nn import functional

from ctbade_tune.parameters import Floats, Ints, Params
from ctbade_tune.vision.models.networks import on_device
from ctbade_tune.vision.training.recipes import Recipe

_WARM_UP = 0.1  # of the steps; then the rate falls along a cosine
_SGD_RATE_FACTOR = 10  # so that one range of `lr` suits both optimisers
_SCORING_BATCH = 64
# torch's 0.1 lags so far behind a short training that its first epochs' scores are noise.
_NORM_MOMENTUM = 0.3


class Fit:
    def __init__(
        self,
        recipe: Recipe,
        params: Params,
        labels: Ints,
        rows: Ints,
        epochs: int,
        device: torch.device,
    ) -> None:
        self._recipe, self._params, self._rows, self._device = recipe, params, rows, device
        network, self._start = recipe.build(params)
        self.network = on_device(network, device)
        self._norms = [m for m in network.modules() if isinstance(m, torch.nn.BatchNorm2d)]
        self._labels = torch.as_tensor(labels, dtype=torch.long, device=device)
        # Each class weighs the same, however few its images.
        counts = np.bincount(labels[rows])
        self._class_weights = torch.tensor(counts.mean() / counts, dtype=torch.float32).to(device)
        # Batches of even size: batch normalisation cannot train on a last one of one image.
        self._batches = max(min(round(len(rows) / params["batch_size"]), len(rows) // 2), 1)
        self._optimizer = self._make_optimizer()
        steps = epochs * self._batches
        self._schedule = torch.optim.lr_scheduler.LambdaLR(
            self._optimizer, lambda step: _rate_factor((step + 0.5) / steps)
        )

    def _make_optimizer(self) -> torch.optim.Optimizer:
        params, network = self._params, self.network
        weights = [*network.stages[self._start :].parameters(), *network.head.parameters()]
        tuned = [weight for weight in weights if weight.requires_grad]
        rate, decay, fused = params["lr"], params["weight_decay"], self._device.type != "mps"
        if params["optimizer"] == "adamw":
            return torch.optim.AdamW(tuned, rate, weight_decay=decay, fused=fused)
        # With momentum 0.9 this shrinks the weights about as fast as AdamW does.
        rate, decay = rate * _SGD_RATE_FACTOR, decay / (10 * _SGD_RATE_FACTOR)
        return torch.optim.SGD(tuned, rate, 0.9, weight_decay=decay, nesterov=True, fused=fused)

    def train_epoch(self) -> None:
        self.network.train()
        shuffled = self._rows[torch.randperm(len(self._rows)).numpy()]
        with torch.enable_grad():
            for rows in np.array_split(shuffled, self._batches):
                for norm in self._norms:  # a plain mean at first, to forget the starting values
                    norm.momentum = max(_NORM_MOMENTUM, 1 / (1 + self._schedule.last_epoch))
                inputs = self._recipe.inputs(self._params, rows, True, self._device)
                labels = self._labels[torch.from_numpy(rows)]
                losses = functional.cross_entropy(
                    self.network(inputs, self._start),
                    labels,
                    reduction="none",
                    label_smoothing=self._params["label_smoothing"],
                )
                (losses * self._class_weights[labels]).mean().backward()
                self._optimizer.step()
                self._optimizer.zero_grad()
                self._schedule.step()

    def logits(self, rows: Ints) -> Floats:
        self.network.eval()
        with torch.no_grad():
            outputs = [
                self.network(
                    self._recipe.inputs(self._params, part, False, self._device), self._start
                )
                for part in np.array_split(rows, len(rows) // _SCORING_BATCH + 1)
            ]
        return torch.cat(outputs).cpu().double().numpy()

    def weights(self) -> dict[str, torch.Tensor]:
        return {name: each.cpu().clone() for name, each in self.network.state_dict().items()}


def _rate_factor(progress: float) -> float:
    if progress < _WARM_UP:
        return progress / _WARM_UP
    return (1 + math.cos(math.pi * min((progress - _WARM_UP) / (1 - _WARM_UP), 1))) / 2
