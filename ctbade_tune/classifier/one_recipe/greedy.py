"""Picking an ensemble one training at a time (Caruana et al., 2004)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_softmax

from ctbade_tune.core.parameters import Floats, Ints

# A small validation split cannot tell which one or two are best, and more than five gain little.
FEWEST, MOST = 3, 5
_SCALES = 0.5, 1, 2, 4


def pick(logits: Sequence[Floats], labels: Ints, fits: Callable[[list[int]], bool]) -> list[int]:
    """The first, then whichever lowers the loss most, among those with which the whole `fits`."""
    answers, picked = np.array([log_softmax(each, axis=1) for each in logits]), [0]
    while len(picked) < MOST:
        others = [at for at in range(len(answers)) if at not in picked and fits([*picked, at])]
        if not others:
            break
        loss, best = min((_loss(answers[[*picked, at]], labels), at) for at in others)
        if len(picked) >= FEWEST and loss >= _loss(answers[picked], labels):
            break
        picked.append(best)
    return picked


def _loss(answers: Floats, labels: Ints) -> float:
    """Log loss, since AUC saturates: with equal classes, and at the best of a few temperatures."""
    mean, rows, weights = (
        answers.mean(axis=0),
        np.arange(len(labels)),
        1 / np.bincount(labels)[labels],
    )
    return min(float(-log_softmax(s * mean, axis=1)[rows, labels] @ weights) for s in _SCALES)
