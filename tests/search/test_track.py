import numpy as np
import pytest

from ctbade_tune.search.track import ConvergenceTrack


def follow(means, **options):
    track = ConvergenceTrack(np.array([means[0]]), **options)
    seen = [(track.F, track.CR)]
    for mean in means[1:]:
        track.end_generation(np.array([mean]))
        seen.append((track.F, track.CR))
    return np.array(seen), track.reversals


def test_f_rises_and_cr_falls_by_the_equations():
    # 0.5 + 0.2 * 1/10; 0.52 + 0.18 * 2/10; 0.556 + 0.144 * 3/10.
    seen, reversals = follow([9.0, 8.0, 7.0], horizon=10, learning_period=1)
    assert seen == pytest.approx(np.array([(0.52, 0.88), (0.556, 0.844), (0.5992, 0.8008)]))
    assert reversals == 0


def test_a_period_without_improvement_reverses_both():
    # Generation 3 heads back: 0.556 - 0.056 * 3/10, then 0.5392 - 0.0392 * 4/10.
    seen, reversals = follow([9.0, 9.0, 9.0, 9.0], horizon=10, learning_period=2)
    assert seen[2:] == pytest.approx(np.array([(0.5392, 0.8608), (0.52352, 0.87648)]))
    assert reversals == 1


@pytest.mark.parametrize(("threshold", "reversals"), [(0.4, 0), (0.5, 1)])
def test_the_mean_improvement_must_be_above_the_threshold(threshold, reversals):
    assert (
        follow([9.0, 9.0, 8.0], horizon=9, learning_period=2, threshold=threshold)[1] == reversals
    )


def test_both_stay_in_range_beyond_the_horizon():
    seen, _ = follow(np.random.default_rng(0).random(100), horizon=5, learning_period=1)
    assert (seen >= [0.5, 0.7]).all() and (seen <= [0.7, 0.9]).all()


def test_a_failed_member_does_not_hide_progress():
    track = ConvergenceTrack(np.array([5.0, np.inf]), 10, 1)
    track.end_generation(np.array([4.0, np.inf]))
    assert track.reversals == 0
