"""A ridge head for each fold, and one for all the images, from one product of the features.

scikit-learn's would form that product anew for each fold, which is nearly all of the work.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctbade_tune.core.parameters import Ints

_GAIN = 4.0  # so that the outputs are about as sure as a network's logits
_FLOOR = 1e-2  # of the mean deviation, so that an almost constant feature is not magnified
_ROWS_AT_ONCE = 2048


class Linear(NamedTuple):
    """From the features as they are, unstandardised, to logits."""

    weight: Tensor  # (classes, features)
    bias: Tensor


def fit_ridge(
    features: Tensor, labels: Ints, held_out: Sequence[Ints], penalty: float
) -> list[Linear]:
    """A head without each of the `held_out` sets of rows. All classes weigh the same.

    `penalty` is beside a mean square of 1 for an image's features, whatever their number.
    """
    mean, deviation = features.mean(0), features.std(0)
    scale = (deviation + _FLOOR * deviation.mean() + 1e-12) * features.shape[1] ** 0.5
    counts = np.bincount(labels)
    root_weights = torch.from_numpy(np.sqrt(counts.mean() / counts)[labels, None]).float()
    inputs = torch.cat([features, torch.ones(len(features), 1)], 1)
    inputs[:, :-1].sub_(mean).div_(scale)
    inputs.mul_(root_weights)
    targets = _GAIN * (torch.eye(len(counts))[labels.tolist()] - 1 / len(counts)) * root_weights
    solve = _by_images if len(inputs) <= inputs.shape[1] else _by_features
    heads = []
    for solution in solve(inputs, targets, [torch.from_numpy(rows) for rows in held_out], penalty):
        weight = solution[:-1].T / scale
        heads.append(Linear(weight.contiguous(), solution[-1] - weight @ mean))
    return heads


def _by_images(
    inputs: Tensor, targets: Tensor, held_out: Sequence[Tensor], penalty: float
) -> Iterator[Tensor]:
    kernel = inputs @ inputs.T
    for rows in held_out:
        kept = torch.ones(len(inputs), dtype=torch.bool).index_fill_(0, rows, False)
        dual = torch.zeros_like(targets)
        dual[kept] = _solved(kernel[kept][:, kept], targets[kept], penalty)
        yield inputs.T @ dual


def _by_features(
    inputs: Tensor, targets: Tensor, held_out: Sequence[Tensor], penalty: float
) -> Iterator[Tensor]:
    gram, moments = inputs.T @ inputs, inputs.T @ targets
    for rows in held_out:
        without = gram.clone()
        for part in rows.split(_ROWS_AT_ONCE):
            without.addmm_(inputs[part].T, inputs[part], alpha=-1)
        yield _solved(without, moments - inputs[rows].T @ targets[rows], penalty)


def _solved(matrix: Tensor, right: Tensor, penalty: float) -> Tensor:
    """In single precision, unless rounding outweighs the penalty."""
    matrix.diagonal().add_(penalty)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        solution: Tensor = torch.linalg.solve(matrix.double(), right.double())
        return solution.float()
    return torch.cholesky_solve(right, factor)
