"""Ridge regressions for all folds are solved at once, from one product of the features.

scikit-learn's would form that product anew for each fold, which is nearly all of the work.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.models.device import Device

# This share of the mean deviation is added, so that an almost constant feature is not magnified.
_FLOOR = 1e-2
_ROWS_AT_ONCE = 2048


class Linear(NamedTuple):
    """This maps unstandardised features to outputs. `weight` is (outputs, features)."""

    weight: Tensor
    bias: Tensor


def solver_of(device: Device) -> Device:
    """Return the device that solves the ridge. MPS lacks the linear algebra for it."""
    return Device.choose(str(device.where) if device.where.type == "cuda" else "cpu")


def fit_ridge(
    features: Tensor, targets: Floats, weights: Floats, held_out: Sequence[Ints], penalty: float
) -> list[Linear]:
    """Fit a head without each of the `held_out` sets of rows, on the device of `features`.

    The features are scaled to a squared norm of 1 for an image, so that one `penalty` suits any
    number of them. The heads are returned on the CPU. A target of NaN is unknown, and its row is
    left out for that output.
    """
    unknowns, of_column = np.unique(np.isnan(targets), axis=1, return_inverse=True)
    # Outputs that are unknown for the same rows are solved together.
    omitted = [np.union1d(rows, np.flatnonzero(own)) for rows in held_out for own in unknowns.T]
    solved = _fit(features, np.nan_to_num(targets), weights, omitted, penalty)
    picks, heads = (of_column.ravel().tolist(), range(targets.shape[1])), []
    for first in range(0, len(solved), unknowns.shape[1]):
        own = zip(*solved[first : first + unknowns.shape[1]], strict=True)
        heads.append(Linear(*(torch.stack(parts)[picks] for parts in own)))
    return heads


def _fit(
    features: Tensor, targets: Floats, weights: Floats, held_out: Sequence[Ints], penalty: float
) -> list[Linear]:
    where = features.device
    mean, deviation = features.mean(0), features.std(0)
    scale = (deviation + _FLOOR * deviation.mean() + 1e-12) * features.shape[1] ** 0.5
    root_weights = torch.from_numpy(weights[:, None] ** 0.5).float().to(where)
    inputs = torch.cat([features, features.new_ones(len(features), 1)], 1)
    inputs[:, :-1].sub_(mean).div_(scale)
    inputs.mul_(root_weights)
    wanted = torch.from_numpy(targets).float().to(where) * root_weights
    solve = _by_images if len(inputs) <= inputs.shape[1] else _by_features
    heads, omitted = [], [torch.from_numpy(rows).to(where) for rows in held_out]
    for solution in solve(inputs, wanted, omitted, penalty):
        weight = solution[:-1].T / scale
        heads.append(Linear(weight.contiguous().cpu(), (solution[-1] - weight @ mean).cpu()))
    return heads


def _by_images(
    inputs: Tensor, targets: Tensor, held_out: Sequence[Tensor], penalty: float
) -> Iterator[Tensor]:
    kernel = inputs @ inputs.T
    for rows in held_out:
        kept = inputs.new_ones(len(inputs), dtype=torch.bool).index_fill_(0, rows, False)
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
    """Solve the penalised system in single precision, unless rounding outweighs the penalty."""
    matrix.diagonal().add_(penalty)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        solution: Tensor = torch.linalg.solve(matrix.double(), right.double())
        return solution.float()
    return torch.cholesky_solve(right, factor)
