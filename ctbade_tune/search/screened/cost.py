"""How long a configuration will train, for studies that are paid by the clock."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.search.base import Outcome

_OVERHEAD = 0.01  # seconds; differences between shorter trials are only the clock's noise
_RIDGE = 0.1


def cost_slopes(features: Floats, outcomes: Sequence[Outcome]) -> Floats:
    """How the logarithm of a whole training's seconds grows with each feature."""
    timed = [at for at, outcome in enumerate(outcomes) if outcome.loss < np.inf]
    if not timed:  # limits have ended them all
        return np.zeros(features.shape[1])
    logs = np.log([outcomes[at].seconds / outcomes[at].share + _OVERHEAD for at in timed])
    x = features[timed] - features[timed].mean(axis=0)
    return np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ logs).astype(float)
