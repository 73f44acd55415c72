"""Trimming drops a blend's networks one by one, and picks the last blend that is within noise.

Trying every subset would find one that is lucky on the held-out cases. A single path from the
whole blend down to one network leaves little room for that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ctbade_tune.classifier.blending import Blender
from ctbade_tune.core.parameters import Floats, Ints

MOST_NETWORKS = 5
NEGLIGIBLE_WORK = 3e8  # These multiply-adds take a few milliseconds on one core.

# A blend is within noise if its loss exceeds the best one's by less than so many standard errors.
# That margin is kept between these shares of the loss: on a small set the noise would excuse a far
# worse model, and between near twins it would excuse nothing.
_ERRORS, _LEAST_SHARE, _MOST_SHARE = 1.0, 0.005, 0.08
_WEIGHT_OF_WORK = 0.05  # Along the path, half the work is worth 3.5 % more loss.


class Network(NamedTuple):
    """A network has the `places` of its candidates, which are several if they are merged heads."""

    places: Sequence[int]
    work: float


class Step(NamedTuple):
    """A step is one blend on the path, with its held-out outputs and each case's loss."""

    networks: Sequence[Network]
    outputs: Floats
    losses: Floats

    @property
    def places(self) -> list[int]:
        return sorted(place for network in self.networks for place in network.places)

    @property
    def work(self) -> float:
        return sum(network.work for network in self.networks)


def path_of(blender: Blender, networks: Sequence[Network]) -> list[Step]:
    """Return ever smaller blends. Each lacks the network that added least for its work."""
    step_of = _scorer(blender)
    path = [step_of(networks)]
    while len((last := path[-1]).networks) > 1:
        steps = [step_of([n for n in last.networks if n is not gone]) for gone in last.networks]
        path.append(min(steps, key=lambda step: step.losses.sum() * step.work**_WEIGHT_OF_WORK))
    return path


def each_alone(blender: Blender, networks: Sequence[Network]) -> list[Step]:
    """Return each network as a blend of its own, from the most work to the least."""
    steps = map(_scorer(blender), ([network] for network in networks))
    return sorted(steps, key=lambda step: -step.work)


def _scorer(blender: Blender) -> Callable[[Sequence[Network]], Step]:
    """Return a function that scores a blend, on the cases that every candidate has held out."""
    target, rows = blender.target, ~np.isnan(blender.outputs[:, :, 0]).any(axis=0)
    scales, labels = blender.scales(np.ones(len(blender.labels), bool)), blender.labels[rows]

    def step_of(own: Sequence[Network]) -> Step:
        outputs = blender.blend_of([place for network in own for place in network.places], scales)
        scaled = outputs[rows] * target.scale(outputs[rows], labels)
        return Step(own, outputs, target.losses(scaled, labels))

    return step_of


def smallest_within_noise(path: Sequence[Step], blender: Blender, groups: Ints) -> Step:
    """Return the last step that is within noise of the best. `groups` number the patients."""
    groups = groups[~np.isnan(blender.outputs[:, :, 0]).any(axis=0)]
    allowed = [step for step in path if len(step.networks) <= MOST_NETWORKS]
    best = min(allowed, key=lambda step: step.losses.sum())

    def is_within_noise(step: Step) -> bool:
        gaps = step.losses - best.losses
        error = np.linalg.norm(np.bincount(groups, gaps - gaps.mean()))
        margin = np.clip(_ERRORS * error / (best.losses.sum() or 1), _LEAST_SHARE, _MOST_SHARE)
        return bool(gaps.sum() <= margin * best.losses.sum())

    *larger, smallest = filter(is_within_noise, allowed)
    return next((step for step in larger if step.work <= NEGLIGIBLE_WORK), smallest)
