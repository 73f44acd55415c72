"""This module predicts how long a configuration will train, for studies with a time budget."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.search.base import Outcome

_OVERHEAD = 0.01  # seconds; differences between shorter trials are only the clock's noise
_RIDGE = 0.1
# Below this ratio of the slowest training to the fastest, preferring cheap trials does harm.
_MIN_TIME_RATIO = 30


def cost_slopes(features: Floats, outcomes: Sequence[Outcome]) -> Floats | None:
    """Return the slope of a full training's log duration along each feature.

    The result is None until durations differ widely, so that most studies' trials do not depend on
    timing.
    """
    timed = [index for index, outcome in enumerate(outcomes) if outcome.loss < np.inf]
    logs = np.log([outcomes[index].seconds / outcomes[index].share + _OVERHEAD for index in timed])
    # The first trial may have paid for imports and compiling.
    if len(timed) < 2 or logs[1:].max() - logs.min() < np.log(_MIN_TIME_RATIO):
        return None
    x = features[timed] - features[timed].mean(axis=0)
    return np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ logs).astype(float)
