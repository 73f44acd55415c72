"""How long a configuration will train, for studies that are paid by the clock."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctbade_tune.core.parameters import Floats
from ctbade_tune.search.base import Outcome

_OVERHEAD = 0.01  # seconds; differences between shorter trials are only the clock's noise
_RIDGE = 0.1
_WORTH_MINDING = 30  # the slowest training over the fastest; below it, the preference loses


def cost_slopes(features: Floats, outcomes: Sequence[Outcome]) -> Floats | None:
    """How the logarithm of a whole training's seconds grows with each feature.

    None until the seconds differ widely, so that most studies' trials do not depend on timing.
    """
    timed = [at for at, outcome in enumerate(outcomes) if outcome.loss < np.inf]
    logs = np.log([outcomes[at].seconds / outcomes[at].share + _OVERHEAD for at in timed])
    # The first trial may have paid for imports and compiling.
    if len(timed) < 2 or logs[1:].max() - logs.min() < np.log(_WORTH_MINDING):
        return None
    x = features[timed] - features[timed].mean(axis=0)
    return np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ logs).astype(float)
