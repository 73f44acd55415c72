"""Few trials, and many parameters that all matter."""

import numpy as np
import pandas as pd
import pytest

from ctbade_tune import Float
from tests.helpers import quiet_tune

CUBE = {f"x{index}": Float(0, 1) for index in range(14)}


def bowl_at(centre):
    return lambda params: float((np.abs([*params.values()] - centre) ** 1.5).sum())


def centres(count):
    return np.random.default_rng(0).uniform(0.15, 0.85, (count, len(CUBE)))


def test_it_beats_the_middle_and_keeps_off_the_bounds():
    shares, on_bounds = [], []
    for seed, centre in enumerate(centres(4)):
        result = quiet_tune(bowl_at(centre), CUBE, n_trials=20, seed=seed)
        shares.append(result.best_value / bowl_at(centre)(dict.fromkeys(CUBE, 0.5)))
        on_bounds += [value in (0, 1) for t in result.trials for value in t.params.values()]
    assert np.mean(shares) < 0.7 and np.mean(on_bounds) < 0.15


def test_it_improves_on_a_prior_that_is_nearly_right():
    for seed, centre in enumerate(centres(5)):
        guess = np.random.default_rng(seed).normal(centre, 0.05)
        prior = dict(zip(CUBE, guess.tolist(), strict=True))
        result = quiet_tune(bowl_at(centre), CUBE, n_trials=15, prior=prior, seed=seed)
        assert result.best_trial.number > 0


def test_a_prior_in_a_local_optimum_is_left_in_the_end():
    def two_dips(params):
        near, far = (np.sum(np.subtract([*params.values()], at) ** 2) for at in (0.1, 0.85))
        return -np.exp(-30 * near) - 2 * np.exp(-30 * far)

    plane = {"a": Float(0, 1), "b": Float(0, 1)}
    assert quiet_tune(two_dips, plane, n_trials=60, prior={"a": 0.1, "b": 0.1}).best_value < -1.5


@pytest.mark.parametrize(("sign", "trials", "most"), [(1, 5, 0.6), (-1, 40, 1.6)])
def test_a_related_study_helps_and_a_contrary_one_is_overcome(sign, trials, most):
    guided, cold = [], []
    for seed, centre in enumerate(centres(3)):
        table = pd.DataFrame(np.random.default_rng(seed).random((100, 14)), columns=list(CUBE))
        table["value"] = sign * table.apply(lambda row, c=centre: bowl_at(c)(dict(row)), axis=1)
        options = {"train": bowl_at(centre), "space": CUBE, "n_trials": trials, "seed": seed}
        guided.append(quiet_tune(learn_from=table, **options).best_value)
        cold.append(quiet_tune(**options).best_value)
    assert np.mean(guided) < most * np.mean(cold)
