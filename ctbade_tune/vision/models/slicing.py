"""A network that takes a stack sees some of its slices, and pools what it finds in them.

Saved models are rebuilt by these rules, so a change to them needs a new model format.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctbade_tune.vision.data.stacks import stretch


class Slicing(NamedTuple):
    """This takes so many evenly spread `slices` along each of `axes`, from a stack of that `depth`.

    A depth of 0 stands for single images, which it leaves as they are.
    """

    depth: int = 0
    slices: int = 1
    axes: int = 1

    @classmethod
    def of(cls, params: Mapping[str, Any], depth: int) -> Slicing:
        if not depth:
            return cls()
        return cls(depth, min(params.get("slices", depth), depth), params.get("axes", 1))

    @property
    def pictures(self) -> int:
        """A network sees this many pictures of each case."""
        return self.slices * self.axes

    def cut(self, inputs: Tensor) -> Tensor:
        """Return the pictures of (N, depth, size, size, channels) stacks, case after case."""
        if not self.depth:
            return inputs
        parts, size = [_spread(inputs, 1, self.slices)], inputs.shape[2]
        for axis in range(2, self.axes + 1):
            parts.append(_spread(_spread(inputs, axis, self.slices), 1, size).movedim(axis, 1))
        return torch.cat(parts, 1).flatten(0, 1)

    def through(
        self, work: Callable[[Tensor], list[Tensor]], inputs: Tensor, at_once: int
    ) -> list[Tensor]:
        """Return what `work` gives for the cases' pictures, of which it gets a few at a time.

        A run of equal slices, such as blank or repeated ones, is computed once.
        """
        pictures = self.cut(inputs)
        if not self.depth or torch.compiler.is_compiling():
            return work(pictures)
        is_new = pictures.new_ones(len(pictures), dtype=torch.bool)
        is_new[1:] = (pictures[1:] != pictures[:-1]).flatten(1).any(1)
        distinct, places = pictures[is_new], is_new.cumsum(0) - 1
        parts = map(work, distinct.tensor_split(math.ceil(len(distinct) / at_once)))
        return [torch.cat(outputs)[places] for outputs in zip(*parts, strict=True)]

    def by_case(self, rows: Tensor) -> Tensor:
        """Return a row for each picture as (cases, axes, count, columns)."""
        return rows.reshape(-1, self.axes, self.slices, rows.shape[1])

    def soft_maximum(self, outputs: Tensor) -> Tensor:
        """Return each case's outputs from its slices' by log-mean-exp, so that one can decide."""
        if not self.depth:
            return outputs
        return self.by_case(outputs.float())[:, 0].logsumexp(1) - math.log(self.slices)

    @property
    def statistics(self) -> int:
        """`summarise` gives so many columns for each feature."""
        return 2 * self.axes if self.depth else 1

    def summarise(self, features: Tensor) -> Tensor:
        """Return each feature's mean and maximum along each axis, side by side."""
        if not self.depth:
            return features
        own = self.by_case(features)
        return torch.stack([own.mean(2), own.amax(2)], 3).transpose(1, 2).flatten(1)


def _spread(stacks: Tensor, axis: int, count: int) -> Tensor:
    if stacks.shape[axis] == count:
        return stacks
    places = stretch(stacks.shape[axis], count).tolist()
    return stacks.index_select(axis, stacks.new_tensor(places, dtype=torch.int64))
