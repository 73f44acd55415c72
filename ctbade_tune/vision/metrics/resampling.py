"""This module resamples whole patients, in a way that leaves even a perfect score uncertain.

Each resample gives every patient a random weight (Rubin's Bayesian bootstrap), so no resample
lacks a class. It also holds one unseen patient, who counts as wrong for a lower bound and as right
for an upper one. For a proportion of independent images that gives the Clopper-Pearson interval.
SciPy's bootstrap has neither groups nor an unseen patient, and its interval is a single point when
no prediction was wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.metrics.scores import ranked_classes

_RESAMPLES = 2000
_CELLS = 1_000_000  # weights in memory at a time


class Resamples(NamedTuple):
    """These arrays hold weights, with a row for each resample."""

    images: Floats
    unseen: Floats  # the unseen patient's images, spread over the classes that are present
    unseen_alone: Floats  # for each class, the weight if that patient had only this class


Bounds = tuple[Floats, Floats]  # for each resample, with the unseen patient wrong and right


def intervals(
    labels: Ints,
    groups: Ints,
    classes: int,
    figures: Callable[[Resamples], dict[str, Bounds]],
    unseen: float = 1.0,
) -> dict[str, Floats]:
    """Return the two ends of each metric's 95 % interval.

    `unseen` is the mean weight of the unseen patient.
    """
    rng = np.random.default_rng(0)
    _, member_of = np.unique(groups, return_inverse=True)
    sizes = _patient_sizes(labels, member_of, classes)
    shapes, step = unseen * (sizes > 0) / np.count_nonzero(sizes), _CELLS // len(labels) + 1
    blocks = []
    for first in range(0, _RESAMPLES, step):
        count = min(step, _RESAMPLES - first)
        weights = rng.standard_exponential((count, member_of.max() + 1))[:, member_of]
        parts = rng.standard_gamma(shapes, (count, classes))
        blocks.append(figures(Resamples(weights, parts * sizes, parts.sum(1)[:, None] * sizes)))
    return {
        name: np.array(
            [
                np.quantile(np.concatenate([block[name][end] for block in blocks]), level, axis=0)
                for end, level in enumerate((0.025, 0.975))
            ]
        )
        for name in blocks[0]
    }


def _patient_sizes(labels: Ints, member_of: Ints, classes: int) -> Floats:
    """Return the mean number of images per patient in each class, weighted by image."""
    _, pair, counts = np.unique(
        member_of * classes + labels, return_inverse=True, return_counts=True
    )
    images = np.bincount(labels, minlength=classes)
    return np.asarray(np.bincount(labels, counts[pair], classes) / np.maximum(images, 1))


def share(right: Floats, total: Floats, unseen: Floats) -> Bounds:
    """Return the proportion that is right if the unseen weight is all wrong, and if all right."""
    return right / (total + unseen), (right + unseen) / (total + unseen)


def resampled_auc(labels: Ints, probabilities: Floats) -> Callable[[Resamples], Bounds]:
    """Return a function that gives the AUC's bounds for each resample.

    The scores are sorted only once, for all resamples.
    """
    orders = []
    for label in ranked_classes(labels, probabilities):
        scores, own = probabilities[:, label], np.flatnonzero(labels == label)
        rest = np.flatnonzero(labels != label)
        rest = rest[np.argsort(scores[rest])]
        beaten = [scores[rest].searchsorted(scores[own], side) for side in ("left", "right")]
        orders.append((label, own, rest, beaten))

    def bounds(resamples: Resamples) -> Bounds:
        by_class = []
        for label, own, rest, (surely, with_ties) in orders:
            below = np.pad(resamples.images[:, rest].cumsum(axis=1), ((0, 0), (1, 0)))
            weights, unseen = resamples.images[:, own], resamples.unseen[:, label]
            wins = (weights * (below[:, surely] + below[:, with_ties])).sum(axis=1) / 2
            mine, others = weights.sum(axis=1), below[:, -1]
            pairs = (mine + unseen) * (others + resamples.unseen.sum(axis=1) - unseen)
            by_class.append(share(wins, mine * others, pairs - mine * others))
        low, high = np.mean(by_class, axis=0)
        return low, high

    return bounds
