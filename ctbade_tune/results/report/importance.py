"""This module estimates how much each parameter mattered."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctbade_tune.core.space import place_of
from ctbade_tune.core.study_record import StudyRecord

ENOUGH_TRIALS = 30  # With fewer, the order of the parameters is mostly chance.

_FEWEST_TRIALS = 5
_MOST_TRIALS = 1000
_MOST_SHUFFLED = 40  # These are the parameters that the forest splits on most.
_SHUFFLES = 5


def parameter_importance(study: StudyRecord) -> dict[str, float]:
    """Return each parameter's permutation importance in a forest fitted to the trials' ranks.

    The shares sum to 1, or are all 0 if the trials show nothing.

    Ranks keep one diverged loss from being all there is to explain. A stopped trial ranks by its
    best report. Of several objectives, the first is explained.
    """
    from scipy.stats import rankdata
    from sklearn.ensemble import ExtraTreesRegressor

    trials = [trial for trial in study.trials if trial.value is not None]
    trials = trials[:: len(trials) // _MOST_TRIALS + 1]
    space, rng = study.space, np.random.default_rng(0)
    scores = np.zeros(len(space))
    if len(trials) >= _FEWEST_TRIALS:
        x = np.array(
            [
                [place_of(own, t.params[n]) if n in t.params else 0.5 for n, own in space.items()]
                for t in trials
            ]
        )
        ranks = rankdata([trial.loss(study.goal.first) for trial in trials])
        forest = ExtraTreesRegressor(60, min_samples_leaf=2, random_state=0).fit(x, ranks)
        fitted = np.tile(forest.predict(x), _SHUFFLES)
        for column in sorted(np.argsort(-forest.feature_importances_)[:_MOST_SHUFFLED]):
            shuffled = np.tile(x, (_SHUFFLES, 1))
            shuffled[:, column] = rng.permutation(shuffled[:, column])
            scores[column] = np.mean((forest.predict(shuffled) - fitted) ** 2)
    shares = (scores / (scores.sum() or 1)).tolist()
    return dict(sorted(zip(space, shares, strict=True), key=lambda item: -item[1]))


def narrowed(study: StudyRecord, most: int) -> StudyRecord:
    """Return the study with only the parameters that mattered most, for a plot or a table."""
    if len(study.space) <= most:
        return study
    kept = list(parameter_importance(study))[:most]
    return replace(study, space={name: own for name, own in study.space.items() if name in kept})
