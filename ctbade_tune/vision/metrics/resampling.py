"""This module resamples whole patients, in a way that leaves even a perfect score uncertain.

Each resample gives every patient a random weight (Rubin's Bayesian bootstrap), so no resample
lacks a class. It also holds one unseen patient, who counts as wrong for a lower bound and as right
for an upper one. For a proportion of independent images that gives the Clopper-Pearson interval.
SciPy's bootstrap has neither groups nor an unseen patient, and its interval is a single point when
no prediction was wrong.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctbade_tune.core.parameters import Floats, Ints
from ctbade_tune.vision.metrics.scores import ranked_classes, scorable

_RESAMPLES = 2000
_CELLS = 1_000_000  # weights in memory at a time
# A whole unseen patient, wrong for one model and right for the other, would hide real gains. This
# is the least weight that kept the coverage in simulations with as few as five positives.
UNSEEN_IN_A_DIFFERENCE = 0.1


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


def with_intervals(
    figures: Callable[[Floats, Floats], dict[str, Bounds]], groups: Ints, unseen: float = 1.0
) -> dict[str, Any]:
    """Return figures that need no classes, with their `intervals` and the counts that they rest on.

    `figures` takes each resample's weights of the cases, and of the unseen patient.
    """
    as_seen = figures(np.ones((1, len(groups))), np.zeros(1))
    values = {name: _rounded(low[0]) for name, (low, _) in as_seen.items()}
    one_class = np.zeros(len(groups), np.intp)
    ends = intervals(one_class, groups, 1, lambda own: figures(own[0], own[1][:, 0]), unseen)
    return {
        **values,
        "intervals": {
            name: [min(_rounded(low), values[name]), max(_rounded(high), values[name])]
            for name, (low, high) in ends.items()
        },
        "images": len(groups),
        "groups": len(np.unique(groups)),
    }


def _rounded(figure: float) -> float:
    """Return the figure without the rounding errors that would put it above 1, or below 0."""
    return 0.0 if abs(figure) < 1e-14 else float(f"{figure:.12g}")


def paired_gain(
    higher: Callable[[Floats, Floats], Bounds],
    lower: Callable[[Floats, Floats], Bounds],
    groups: Ints,
) -> tuple[float, list[float]]:
    """Return one figure minus another, with an interval from the same resamples of both."""

    def bounds(weights: Floats, unseen: Floats) -> dict[str, Bounds]:
        (low, high), (other_low, other_high) = higher(weights, unseen), lower(weights, unseen)
        return {"gain": (low - other_high, high - other_low)}

    found = with_intervals(bounds, groups, UNSEEN_IN_A_DIFFERENCE)
    return found["gain"], found["intervals"]["gain"]


def mean_error(errors: Floats, of_a_guess: float, weights: Floats, unseen: Floats) -> Bounds:
    """Return the mean error if the unseen patient has none, and if it has that of a guess."""
    summed, total = weights @ errors, weights.sum(axis=1) + unseen
    return summed / total, (summed + unseen * max(of_a_guess, errors.mean())) / total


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


def mean_auc_bounds(flags: Ints, scores: Floats) -> Callable[[Floats, Floats], Bounds]:
    """Return a function that gives the bounds of the scorable columns' mean AUC in each resample.

    The columns share the unseen patient, who would not have every rare finding at once.
    """
    columns = []
    for at in np.flatnonzero(scorable(flags)):
        known = flags[:, at] >= 0
        columns.append((known, resampled_auc(flags[known, at], scores[known][:, [at, at]])))

    def bounds(weights: Floats, unseen: Floats) -> Bounds:
        part = np.outer(unseen, (0.5, 0.5)) / len(columns) ** 0.5
        found = [own(Resamples(weights[:, known], part, part)) for known, own in columns]
        low, high = np.mean(found, axis=0)
        return low, high

    return bounds


def resampled_auc(
    labels: Ints, probabilities: Floats, classes: Sequence[int] = ()
) -> Callable[[Resamples], Bounds]:
    """Return a function that gives the bounds of these classes' mean AUC, or the usual AUC's.

    The scores are sorted only once, for all resamples.
    """
    orders = []
    for label in classes or ranked_classes(labels, probabilities):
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
